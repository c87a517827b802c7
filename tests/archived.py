"""Archives of every kind, written by their formats' own libraries."""

import io
import stat
import tarfile
import zipfile

import pyarrow
import pyarrow.parquet

TARS = ("a.tar", "a.tar.gz", "a.tar.bz2", "a.tar.xz")
KINDS = (*TARS, "a.zip", "a.parquet")


def pack(path, files, **options):
    """Write `files`, pairs of a name and its bytes, as the kind of archive that `path` names.

    Text in place of bytes makes a symbolic link.
    """
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", **{"compression": zipfile.ZIP_DEFLATED} | options) as out:
            for name, data in files:
                if isinstance(data, str):
                    name = zipfile.ZipInfo(name)
                    name.external_attr = stat.S_IFLNK << 16
                out.writestr(name, data)
    elif path.suffix == ".parquet":
        cells = [{"bytes": data, "path": name} for name, data in files]
        table = pyarrow.table({"audio": cells})
        pyarrow.parquet.write_table(table, path, **{"row_group_size": 3} | options)
    else:
        with tarfile.open(path, f"w:{path.name.partition('.tar')[2][1:]}", **options) as out:
            for name, data in files:
                entry = tarfile.TarInfo(name)
                if isinstance(data, str):
                    entry.type, entry.linkname, data = tarfile.SYMTYPE, data, b""
                entry.size = len(data)
                out.addfile(entry, io.BytesIO(data))
    return path
