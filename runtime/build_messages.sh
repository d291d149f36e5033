#!/usr/bin/env bash
# Usage: build_messages.sh VENV PACKAGE... Builds message packages that PyPI lacks, from their
# definitions in messages/, into an environment that holds the ROS wheels.
set -euo pipefail
venv=$1 messages=$(cd "$(dirname "$0")" && pwd)/messages
shift

# The wheels' CMake exports name include folders of the machine that built them.
sed -i -E 's#;?/opt/python/[^;"]*##g' "$venv"/share/*/cmake/*_generator_pyExport.cmake
# ROS's generators fail on a path with a space, so they see the environment through a link.
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
ln -s "$(cd "$venv" && pwd)" "$scratch/venv"
export PATH=$scratch/venv/bin:$PATH AMENT_PREFIX_PATH=$scratch/venv

for package; do
    echo "Building $package, which PyPI lacks"
    source=$scratch/$package
    cp -r "$messages/$package" "$source"
    cp "$messages/CMakeLists.txt" "$source"
    sed "s/PACKAGE/$package/" "$messages/package.xml" > "$source/package.xml"
    {
        cmake -S "$source" -B "$source/build" -G Ninja -DBUILD_TESTING=OFF -DPACKAGE="$package" \
            -DCMAKE_PREFIX_PATH="$scratch/venv" -DCMAKE_INSTALL_PREFIX="$scratch/venv" \
            -DPython3_EXECUTABLE="$scratch/venv/bin/python" &&
            cmake --build "$source/build" --target install
    } > "$scratch/log" 2>&1 || {
        tail -n 40 "$scratch/log" >&2
        echo "error: $package did not build" >&2
        exit 1
    }
done
