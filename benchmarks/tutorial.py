"""Run the tutorial, which draws its own plot, and put what it prints into its page."""

import contextlib
import io

from .report import DOCS, code_blocks, publish

if __name__ == "__main__":
    with contextlib.chdir(DOCS), contextlib.redirect_stdout(io.StringIO()) as printed:
        exec("\n".join(code for code in code_blocks(DOCS / "tutorial.md") if "import cupy" not in code), {})
    publish("tutorial.md", "printed", f"```text\n{printed.getvalue()}```")
