"""Put the C file and its header together, and on disk."""

import os
import re
import uuid
from pathlib import Path
from typing import Any

from .header import CODES, write_header
from .source import Source
from .surrogate import Exported, write_surrogate


def export(path: Any, model: Exported) -> None:
    target = _check_path(path)
    name = target.stem
    texts = {target: _write_code(name, model), target.with_suffix(".h"): write_header(name, model)}
    # Both are written whole before either replaces an earlier export.
    drafts = {each: each.with_name(f".{uuid.uuid4().hex}.tmp") for each in texts}
    try:
        for each, text in texts.items():
            drafts[each].write_text(text, "utf-8")
        for each, draft in drafts.items():
            draft.replace(each)
    except OSError as problem:
        raise type(problem)(
            problem.errno,
            f"export cannot write {str(target)!r} and its header: {problem.strerror}. Give a "
            "folder that is writable and has room.",
        ) from None
    finally:
        for draft in drafts.values():
            if draft.exists():
                draft.unlink()


def _check_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f'export takes the name of a file, such as "model.c", got {path!r:.80}.')
    target = Path(path)
    if target.suffix != ".c":
        raise ValueError(f'export writes C. Give a name that ends in ".c", got {str(path)!r}.')
    if not re.fullmatch(r"[A-Za-z_]\w*", target.stem, re.ASCII):
        raise ValueError(
            f"The file's name begins the names of its functions, but {target.stem!r} is no C "
            'identifier. Use ASCII letters, digits and "_", and no digit first, as in "model_2.c".'
        )
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(target.parent)!r}. Create it first.")
    for each in (target, target.with_suffix(".h")):
        if each.is_dir():
            raise IsADirectoryError(f"{str(each)!r} is a folder. Give the export another name.")
    return target


def _write_code(name: str, model: Exported) -> str:
    source = Source()
    surrogate = source.pointer("Surrogate", write_surrogate(source, model))
    return f"""/* Written by skhpgsg. {name}.h says what the inputs and outputs are. */
#include "{name}.h"

#include <float.h>
#include <math.h>
#include <stddef.h>

enum {{ {", ".join(CODES)} }};

{source.text()}
int {name}_predict(const double *x, double *y)
{{
    return answer({surrogate}, x, y, NULL);
}}

int {name}_gradient(const double *x, double *g)
{{
    double y[N_OUTPUTS];
    return answer({surrogate}, x, y, g);
}}
"""
