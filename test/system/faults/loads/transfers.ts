import { forEachConcurrently } from '../../../../src/lib/async/batches.ts';
import { Code } from '../../../../src/lib/errors.ts';
import { MiB } from '../../../../src/lib/units.ts';
import { blob } from '../../../support/blobs.ts';
import { bytesOf } from '../random.ts';
import { eventually } from '../waiting.ts';
import { LARGEST_IN_BATCH, READS, readResult, WRITES, writeResult } from './transfer-methods.ts';

/** So many of the latest writes get half of the reads, or a small cache would seldom have what is asked for. */
const RECENT = 100;

/** Writes blobs and results by every way in, reads them back by every way out, and judges each that is missing or wrong. */
export class Transfers {
  name = 'transfers';
  lanes = 4;
  pauseMs = 60;
  /** The writes that were acknowledged, and have not been found missing. */
  #kept = new Set();
  #all = [];
  #run;
  #count = 0;

  constructor(run) {
    this.#run = run;
  }

  /** Resolves once so many more writes have been acknowledged. */
  async progress(writes) {
    const goal = this.#all.length + writes;
    await eventually(() => {
      if (this.#all.length < goal) throw new Error('writes are no longer acknowledged');
    });
  }

  async step(random) {
    await this.#write(random);
    for (const among of [this.#all, this.#all.slice(-RECENT)]) {
      const entry = random.pick(among);
      if (this.#kept.has(entry) && !entry.isInUse) await this.#read(entry, random);
    }
  }

  /** Oldest first, so that what was evicted is known before what outlived it is found. */
  async audit(random) {
    await forEachConcurrently([...this.#kept], 4, (entry) => eventually(() => this.#read(entry, random)));
  }

  /** Has `corrupt` damage the stored bytes of a recent blob. `corrupt` says whether it found them. */
  async damageOne(random, suits, corrupt) {
    await eventually(async () => {
      const entry = random.pick(this.#all.slice(-RECENT).filter((one) => this.#kept.has(one) && suits(one.size)));
      if (!entry || entry.isInUse || entry.isDamaged || entry.isCompressible) throw new Error('no blob suits');
      // It is set beforehand too, since a read may meet the damage at once.
      entry.isDamaged = true;
      entry.isDamaged = Boolean(await corrupt(contentsOf(entry)));
      if (!entry.isDamaged) throw new Error('no stored blob was found to damage');
    });
  }

  async #write(random) {
    const size = random.oneIn(this.#run.deployment.largeBlobsOneIn ?? 200)
      ? random.between(3 * MiB, 10 * MiB)
      : Math.round(2 ** (random.between(40, 200) / 10));
    const entry = {
      name: `${random.name}/${this.#count++}`,
      size,
      isCompressible: random.oneIn(3),
      isResult: random.oneIn(5),
    };
    const write = entry.isResult ? writeResult : random.pick(Object.values(WRITES));
    const made = contentsOf(entry);
    entry.writtenFrom = entry.usedFrom = Date.now();
    await write(this.#run, made);
    entry.usedUntil = Date.now();
    this.#all.push(entry);
    this.#kept.add(entry);
    this.#run.report.count('blobs and results', 'writes acknowledged');
  }

  async #read(entry, random) {
    const { report, deployment } = this.#run;
    const ways = Object.keys(READS).filter((way) => way !== 'batch' || entry.size <= LARGEST_IN_BATCH);
    const way = entry.isResult ? 'result' : random.pick(ways);
    const [made, before, from] = [contentsOf(entry), { ...entry }, Date.now()];
    const what = `${made.digest.hash}/${entry.size}, read by ${way},`;
    const judgeFind = deployment.retention.beginRead(before);
    // If this read fails, the server may count it as a use at any later time.
    Object.assign(entry, { isInUse: true, usedUntil: Number.POSITIVE_INFINITY });
    let [at, isWrong] = [0, false];
    try {
      for await (const chunk of (READS[way] ?? readResult)(this.#run, made)) {
        isWrong ||= !made.data.subarray(at, at + chunk.length).equals(chunk);
        at += chunk.length;
      }
      if (isWrong || at !== entry.size) return report.violation(`${what} had wrong bytes`);
      Object.assign(entry, {
        usedFrom: from,
        usedUntil: before.usedUntil === entry.usedUntil ? entry.usedUntil : Date.now(),
      });
      report.count('blobs and results', 'reads that were right');
      const problem = judgeFind?.();
      if (problem) report.violation(`${what} ${problem}`);
    } catch (error) {
      if (isWrong && deployment.checksWholeBlobsOnly && at < entry.size)
        report.count('blobs and results', 'reads that failed after wrong bytes');
      else if (isWrong) report.violation(`${what} had wrong bytes before it failed`);
      if (error.code !== Code.NOT_FOUND) throw error;
      this.#kept.delete(entry);
      const excuse = entry.isDamaged ? 'damaged on purpose' : deployment.retention.excuseLoss(before);
      if (excuse) report.count('blobs and results', `lost: ${excuse}`);
      else report.violation(`${what} is lost, ${Date.now() - before.usedFrom} ms after its last use: ${error.message}`);
    } finally {
      entry.isInUse = false;
    }
  }
}

function contentsOf({ name, size, isCompressible }) {
  return blob(isCompressible ? Buffer.alloc(size, bytesOf(name, 1000)) : bytesOf(name, size));
}
