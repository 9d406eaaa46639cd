"""Formats that are known and not read. Each is refused by its name, with the way to a table."""

import re
from pathlib import Path

from gpucluster.app.io.text.encodings import ReadError, first_bytes

_CEL = (
    "an Affymetrix CEL file, which holds the raw probes of one array. Summarise all arrays first, as with "
    "rma in R's oligo package, and give the matrix or the saved ExpressionSet."
)
_KNOWN = {
    rb"(?:COM\t.*\s+)*MTD\t": "an mzTab file. Export its protein or molecule abundances as a table.",
    rb"<Header>\s+FileVersion": (
        "a NanoString RCC file, which holds one sample. Export the counts of all samples from "
        "nSolver as a table."
    ),
    rb"\[CEL\]\s|@\0\0\0\x04\0\0\0|;\x01\0\0\0(?s:.{0,12})affymetrix-calvin": _CEL,
    rb"IDAT[\x01\x03]\0": "an Illumina IDAT file of one raw array. Export a table of betas or signals.",
    rb"BAM\x01|@HD\tVN:": "a file of alignments (BAM or SAM). Count the reads first, as with featureCounts.",
    rb"@\S.*\n[ACGTN]{20,}\r?\n\+": "a FASTQ file of reads. Quantify them first, as with salmon.",
    rb"##fileformat=VCF": "a VCF file of variants. Export the genotypes as a table of numbers.",
    rb"(?s:.{0,200})<(?:indexedmzML|mzML|mzXML)": "a file of spectra (mzML or mzXML). Quantify them first.",
    rb"MATLAB \d\.\d MAT": "a MATLAB file. Save its matrix as CSV, with writematrix.",
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Save it as xlsx or CSV.",
}


def refuse_known(path: Path) -> None:
    start = first_bytes(path, 4096).removeprefix(b"\xef\xbb\xbf")
    for mark, what in _KNOWN.items():
        if re.match(mark, start):
            raise ReadError(f"{path.name} cannot be read: it is {what}")
