import { buffer } from 'node:stream/consumers';
import { pack } from 'tar-stream';
import { ZipFile } from 'yazl';

export { referenceCompress as zstd } from './zstd.ts';

/* An entry is a file if it has `contents`, a link if it has a `target`, and otherwise a directory. */

export function tar(entries) {
  const archive = pack();
  for (const { name, contents, target, mode } of entries) {
    const type = target ? 'symlink' : contents === undefined ? 'directory' : 'file';
    archive.entry({ name, type, mode, linkname: target }, contents ?? '');
  }
  archive.finalize();
  return buffer(archive);
}

export async function zip(entries) {
  const archive = new ZipFile();
  for (const { name, contents, target, mode = 0o644 } of entries) {
    // The library would not write a path that leaves the archive.
    const path = name.replaceAll('..', '@@');
    if (name.endsWith('/')) archive.addEmptyDirectory(path);
    else archive.addBuffer(Buffer.from(target ?? contents), path, { mode: (target ? 0o120000 : 0o100000) | mode });
  }
  archive.end();
  return Buffer.from((await buffer(archive.outputStream)).toString('latin1').replaceAll('@@/', '../'), 'latin1');
}
