import subprocess
import tomllib

from support.programs import ROOT


def test_cargo_install_from_git_finds_only_one_package_with_a_program():
    listed = subprocess.run(["git", "ls-files", "*Cargo.toml"], cwd=ROOT, capture_output=True, text=True)

    def has_program(manifest: str) -> bool:
        folder, targets = (ROOT / manifest).parent, tomllib.loads((ROOT / manifest).read_text())
        found = [folder / "src/main.rs", folder / "src/bin", folder / "examples"]
        return "bin" in targets or "example" in targets or any(path.exists() for path in found)

    assert list(filter(has_program, listed.stdout.split())) == ["Cargo.toml"]
