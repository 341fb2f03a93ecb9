import { lstatSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

function entriesUnder(folder) {
  return readdirSync(folder, { recursive: true }).flatMap((name) => {
    const stats = lstatSync(join(folder, name), { throwIfNoEntry: false });
    return stats ? [{ path: join(folder, name), stats }] : [];
  });
}

export function filesUnder(folder) {
  return entriesUnder(folder).flatMap(({ path, stats }) => (stats.isFile() ? [path] : []));
}

/** As `du` counts it. */
export function diskUse(folder) {
  return entriesUnder(folder).reduce((sum, { stats }) => sum + stats.blocks * 512, 0);
}

/** The file under `folder` that holds exactly this blob. */
export function fileOf(folder, { data }) {
  return filesUnder(folder).find((path) => readFileSync(path).equals(data));
}

export function flipByte(path, at) {
  const bytes = readFileSync(path);
  bytes[at] ^= 1;
  writeFileSync(path, bytes);
}

/** Every file's name and contents, to show that nothing was touched. */
export function snapshotOf(folder) {
  return Object.fromEntries(filesUnder(folder).map((path) => [path, readFileSync(path, 'base64')]));
}
