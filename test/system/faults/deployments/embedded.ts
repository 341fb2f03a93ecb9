import { closeSync, openSync, readFileSync, rmSync, statSync, truncateSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { tryOrError } from '../../../../src/lib/results.ts';
import { KiB } from '../../../../src/lib/units.ts';
import { filesUnder } from '../../../support/disk.ts';
import { kiln, processTable } from '../../../support/processes.ts';
import { expectOnly } from '../leftovers.ts';
import { eventually } from '../waiting.ts';

/* What suits any server that has a data folder. */

const LARGEST_IN_LOG = 128 * KiB;
/** So many random bytes occur nowhere else. */
const UNIQUE_PREFIX_LENGTH = 16;

export function embeddedFaults({ transfers }, server, dataDir) {
  const store = join(dataDir, 'store');
  const corruptFile = (random, { data }) => {
    const holdsIt = (path) =>
      tryOrError(() => statSync(path).size === data.length && readFileSync(path).equals(data)) === true;
    const path = filesUnder(join(store, 'files')).find(holdsIt);
    if (path) corrupt(random, path, data.length);
    return path;
  };
  const corruptRecord = ({ data }) => {
    const start = data.subarray(0, UNIQUE_PREFIX_LENGTH);
    // Eviction may have copied the record to a later segment.
    const copies = filesUnder(join(store, 'log')).map((path) => ({ path, at: readFileSync(path).lastIndexOf(start) }));
    for (const { path, at } of copies) if (at >= 0) overwrite(path, at, ~start[0]);
    return copies.some(({ at }) => at >= 0);
  };
  const killWorker = () => {
    const child = processTable().find(({ parent, args }) => parent === server.pid && args.includes('child-main'));
    process.kill(child.pid, 'SIGKILL');
  };
  const damage = (suits, how) => (random) =>
    transfers.damageOne(random, suits, (made) => server.whileFrozen(() => how(random, made)));
  return [
    { name: 'kill the built-in worker', part: 'server', inject: () => eventually(killWorker) },
    { name: "damage a blob's file", part: 'server', inject: damage((size) => size > LARGEST_IN_LOG, corruptFile) },
    {
      name: 'damage a blob in the log',
      part: 'server',
      inject: damage(
        (size) => size <= LARGEST_IN_LOG,
        (_, made) => corruptRecord(made),
      ),
    },
  ];
}

/** Changes a byte of a file, cuts it short or removes it. */
function corrupt(random, path, size) {
  const at = random.between(0, size);
  random.pick([() => overwrite(path, at, ~readFileSync(path)[at]), () => truncateSync(path, at), () => rmSync(path)])();
}

function overwrite(path, at, byte) {
  const fd = openSync(path, 'r+');
  writeSync(fd, Uint8Array.of(byte), 0, 1, at);
  closeSync(fd);
}

/** Once its server has stopped, the folder has a sound store, and nothing that a crash or a job has left. */
export async function inspectDataFolder({ scope }, dataDir) {
  const { code, stdout, stderr } = await kiln(['store', 'check', '--data-dir', dataDir], { scope }).exited;
  if (code !== 0) throw new Error(`kiln store check says:\n${stdout}${stderr}`);
  expectOnly(
    dataDir,
    'store',
    'worker',
    'kiln.sqlite',
    'logs.sqlite',
    'builds.sqlite',
    'builds.sqlite-requests',
    'bazel-setup.json',
  );
  expectOnly(join(dataDir, 'worker'), 'inputs');
}
