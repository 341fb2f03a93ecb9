import { execFile } from 'node:child_process';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { awaitAll } from '../../../src/lib/async/batches.ts';
import { Teardown } from '../../../src/lib/async/teardown.ts';
import { MiB } from '../../../src/lib/units.ts';
import { createExt4Image, mountExt4Image } from '../../support/disk.ts';
import { serverProcess } from '../../support/processes.ts';
import { tempDir } from '../../support/scope.ts';
import { SeededRandom } from '../faults/random.ts';
import { History } from './history.ts';
import { CACHE_BEHAVIOURS, exposeAsFile, RecordingDevice } from './recording-device.ts';
import { Writer } from './writer.ts';

const WRITERS = 6;
/** By default ext4 flushes a file that is renamed over another, which would hide a missing sync. */
const MOUNT_OPTIONS = ['noauto_da_alloc'];
/**
 * The store has this much more room after a cut. An audit uses every value at once, so a full store would evict some
 * of those that it had just reported as present.
 */
const AUDIT_ROOM = 4 * MiB;

function toFlags(maxSize) {
  return ['--slots', '0', '--max-size', String(maxSize)];
}

/** Records one run of a server on a device, and then starts servers on what power cuts during that run would have left. */
export class PowerCutRig {
  #maxSize;
  #random;
  #writers;

  static async create({ name, diskSize, maxSize }) {
    const device = new RecordingDevice(await createExt4Image({ size: diskSize }));
    return new PowerCutRig(device, new SeededRandom(`${process.env.KILN_TEST_SEED ?? 1}/${name}`), maxSize);
  }

  constructor(device, random, maxSize) {
    this.device = device;
    this.history = new History(() => device.position);
    this.#random = random;
    this.#maxSize = maxSize;
    this.#writers = Array.from({ length: WRITERS }, (_, index) => this.newWriter(index));
  }

  newWriter(name) {
    return new Writer(this.history, this.#random.fork(`writer ${name}`));
  }

  /** Mounts the device for as long as `run` takes. `run` gets a function that starts a server on it. */
  async record(run) {
    await using scope = new Teardown();
    const disk = await mountExt4Image(await exposeAsFile(this.device, scope), { options: MOUNT_OPTIONS, scope });
    await run({
      startServer: ({ flags = [], env } = {}) =>
        serverProcess([...toFlags(this.#maxSize), ...flags], { dataDir: join(disk, 'data'), scope, env }),
      syncDisk: () => promisify(execFile)('sync', ['--file-system', disk]),
    });
  }

  /** Has all writers write at once, spread over the clients, until they have sent about `bytes` more. */
  async load(clients, bytes) {
    const start = this.history.writes.length;
    const sent = () => this.history.writes.slice(start).reduce((sum, { size }) => sum + size, 0);
    await awaitAll(
      this.#writers.map(async (writer, index) => {
        while (sent() < bytes) await writer.write(clients[index % clients.length]);
      }),
    );
  }

  /** Picks a cut in each of `count` equal parts of a span of the record, just before a flush completes. */
  chooseCuts(count, { from, to }) {
    const positions = [...this.device.flushPositions.filter((each) => each >= from && each < to), to];
    const behaviours = Object.keys(CACHE_BEHAVIOURS);
    return Array.from({ length: count }, (_, index) => {
      const bound = (part) => Math.floor((positions.length * part) / count);
      const position = positions[this.#random.between(bound(index), bound(index + 1))];
      return { position, behaviour: behaviours[index % behaviours.length] };
    });
  }

  /** Starts a server on what a cut left, and returns its audit and the errors that it logged. It must accept new writes too. */
  async auditAfterCut({ position, behaviour }, mustKeep) {
    await using scope = new Teardown();
    const image = join(tempDir(scope), 'cut.img');
    await writeFile(image, this.device.contentsAfterCut(position, behaviour, this.#random.fork(position)));
    const disk = await mountExt4Image(image, { scope });
    const server = await serverProcess(toFlags(this.#maxSize + AUDIT_ROOM), { dataDir: join(disk, 'data'), scope });
    const { client } = server;
    const audit = await this.history.audit(client, { until: position, mustKeep });

    const later = new History();
    const writer = new Writer(later, this.#random.fork(`after ${position}`));
    const outputs = [writer.smallBlob(), writer.largeBlob()];
    await later.batch(client, outputs);
    await later.result(client, writer.newAction(), outputs);
    const { lost, wrong } = await later.audit(client);
    const errors = server.stderr.split('\n').filter((line) => line.includes('"level":"error"'));
    return { promised: audit.promised, lost: [...audit.lost, ...lost], wrong: [...audit.wrong, ...wrong], errors };
  }
}
