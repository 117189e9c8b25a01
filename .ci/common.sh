# What the scripts in this folder share.

# Installs these Debian packages, unless they are there.
need_packages() {
    dpkg --status "$@" &> /dev/null && return
    apt-get update -qq
    apt-get install -y -qq --no-install-recommends "$@" > /dev/null
}

# Installs the checkout as it is now, with its dependencies and pytest, into the folder $1 for
# another platform, which the other arguments describe to uv. A copy is built, to leave no files.
install_for_platform() {
    local target=$1 copy
    shift
    copy=$(mktemp -d)
    git ls-files -z --cached --others --exclude-standard pyproject.toml README.md ensemble models |
        xargs -0 cp --parents --target-directory "$copy"
    uv pip install --quiet --target "$target" --only-binary :all: --no-binary ode-ensemble \
        --reinstall-package ode-ensemble "$@" "$copy[cluster]" pytest
    rm -rf "$copy"
}

# What pytest runs on another platform, unless it is given arguments.
smoke_tests=(-m slow tests/project/test_smoke.py tests/project/test_smoke_analyses.py)
