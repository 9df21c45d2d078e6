"""The warnings that the sheet of a transmission calls for, before anything is solved."""

from parqlb.diagnostics.energy_window import EnergyWindow
from parqlb.diagnostics.model_limits import model_warnings
from parqlb.diagnostics.resolution import column_warnings
from parqlb.diagnostics.seams import jumping_fields
from parqlb.findings import Finding
from parqlb.model.sheet import Sheet


def sheet_warnings(
    sheet: Sheet, valleys: tuple[int, ...], ends: tuple[float, float], is_uniform: bool
) -> list[Finding]:
    """Return the findings on the model and on the boundary along y. It is for rank 0."""
    lattice = sheet.lattice
    window = EnergyWindow(sheet, valleys, ends)
    findings = list(model_warnings(window.patch))
    if lattice.ny == 1:
        return [*findings, *column_warnings(sheet)]
    if lattice.boundary_y == "absorbing":
        text = (
            "boundary_y = absorbing has no effect: a transmission is periodic along y, and "
            "nothing absorbs. For a ribbon, put a wall of mass along the seam"
        )
        findings.append(Finding("no_effect", text, {"lattice.boundary_y": "periodic"}))
    if not is_uniform and (fields := jumping_fields(sheet, valleys, 1)):
        text = (
            f"there is a jump in {' and '.join(fields)} at the seam at y = ±ly/2, which "
            "scatters like any other. Use a larger ly, or fields that are periodic along y"
        )
        findings.append(Finding("seam", text, {"lattice.ly": None}))
    return findings
