# Sourced by the other scripts: `use_venv EXTRA` makes .venv hold the package with that extra, and
# puts it on the PATH. It installs again only when setup.cfg has changed.
use_venv() {
    local root stamp
    root="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"
    stamp="$root/.venv/installed-$1"
    [ -x "$root/.venv/bin/pip" ] || "${PYTHON:-python3}" -m venv "$root/.venv"
    if ! cmp -s "$root/setup.cfg" "$stamp"; then
        echo "Installing torch_riemopt[$1] into .venv; the first time takes a few minutes." >&2
        "$root/.venv/bin/python" -m pip install --quiet --editable "$root[$1]" >&2
        cp "$root/setup.cfg" "$stamp"
    fi
    export PATH="$root/.venv/bin:$PATH"
}
