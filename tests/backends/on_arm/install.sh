#!/usr/bin/env bash
# Usage: install.sh FOLDER PYTHON
# Fills FOLDER with qemu and with an AArch64 Python that has gee-jax's dependencies, in the versions
# that PYTHON has. FOLDER/python then starts it. This needs Debian, but changes nothing outside FOLDER.
set -euo pipefail
folder=$(realpath --canonicalize-missing "$1")
python=$2
# This release's C library has vector functions for AArch64.
release=trixie version=3.13 glibc=41
mirror=$(apt-get --print-uris update | sed -n "/security/d; s|^'\(.*\)/dists/.*|\1|p" | sed -n 1p)

# Usage: unpack ARCHITECTURE PACKAGE...
unpack() {
    local lists="$folder/apt/$1" keys=/usr/share/keyrings/debian-archive-keyring.gpg
    mkdir -p "$lists/lists/partial" "$lists/archives/partial" "$folder/$1"
    echo "deb [signed-by=$keys] $mirror $release main" > "$lists/sources.list"
    cat > "$lists/apt.conf" <<END
APT { Architecture "$1"; Install-Recommends "false"; Sandbox::User "$(id -un)"; };
#clear APT::Architectures;
#clear APT::Update::Post-Invoke;
Dir { State "$lists"; State::status "/dev/null"; Cache "$lists"; };
Dir::Etc { SourceList "$lists/sources.list"; SourceParts "-"; };
END
    apt-get -qq -c "$lists/apt.conf" update
    apt-get -qq -c "$lists/apt.conf" install --download-only "${@:2}"
    find "$lists/archives" -name '*.deb' -exec dpkg --extract {} "$folder/$1" \;
}

host=$(dpkg --print-architecture)
unpack "$host" qemu-user
unpack arm64 "python$version" libstdc++6
ln -sfT usr/lib "$folder/arm64/lib"

wanted=$("$python" -c 'from importlib.metadata import version
print(*(f"{name}=={version(name)}" for name in ("jax", "jaxlib", "llvmlite", "optax", "tqdm")))')
# shellcheck disable=SC2046,SC2086
"$python" -m pip install --quiet --upgrade --target "$folder/packages" --no-compile \
    --only-binary :all: --python-version $version --platform manylinux2014_aarch64 \
    $(seq -f '--platform manylinux_2_%g_aarch64' 17 $glibc) $wanted

cat > "$folder/python" <<END
#!/bin/sh
export PYTHONPATH="\$PYTHONPATH:$folder/packages"
exec "$folder/$host/usr/bin/qemu-aarch64" -cpu neoverse-n1 -L "$folder/arm64" \\
    "$folder/arm64/usr/bin/python$version" "\$@"
END
chmod +x "$folder/python"
