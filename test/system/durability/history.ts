import { forEachConcurrently } from '../../../src/lib/async/batches.ts';
import { Code, hasCode, KilnError } from '../../../src/lib/errors.ts';
import { toBlobStream } from '../../../src/protocol/blob.ts';

const NEVER = Number.POSITIVE_INFINITY;

/**
 * Sends writes, and records when each was sent and when it was acknowledged, so that a server can later be checked
 * against what it promised. A write is `{ kind, size, sentAt, acknowledgedAt }` with a `blob`, or with an `action`, its
 * `outputs` and a `version`.
 */
export class History {
  writes = [];
  #now;

  /** `now` is any clock that never goes back. */
  constructor(now = () => performance.now()) {
    this.#now = now;
  }

  /** Uploads blobs with BatchUpdateBlobs, and throws the first refusal. */
  async batch(client, blobs) {
    const writes = blobs.map((each) => this.#send({ kind: 'batched blob', blob: each, size: each.data.length }));
    const refusals = await client.cas.writeMany(blobs);
    for (const [index, write] of writes.entries()) if (!refusals[index]) write.acknowledgedAt = this.#now();
    const refusal = refusals.find(Boolean);
    if (refusal) throw refusal;
  }

  /** Uploads a blob with ByteStream.Write. */
  async stream(client, streamed) {
    const write = this.#send({ kind: 'streamed blob', blob: streamed, size: streamed.data.length });
    await client.cas.write(toBlobStream(streamed));
    write.acknowledgedAt = this.#now();
  }

  /** Stores a result whose outputs are uploaded already. Calls for one action must not overlap. */
  async result(client, action, outputs) {
    const version = this.writes.length;
    const write = this.#send({ kind: 'action result', action, outputs, version, size: 100 * (outputs.length + 1) });
    const outputFiles = outputs.map(({ wire }, index) => ({ path: `${version}/${index}`, digest: wire }));
    await client.cache(action, { outputFiles });
    write.acknowledgedAt = this.#now();
  }

  /** Records that FindMissingBlobs reported a blob as present. A client then skips its upload, so that is a promise too. */
  found(present) {
    this.#send({ kind: 'blob reported present', blob: present, size: 0 }).acknowledgedAt = this.#now();
  }

  /**
   * Compares a server with the writes that were sent up to the time `until`, and returns what is amiss:
   *
   * - `lost` has each acknowledged write that `mustKeep` selects and that the server no longer has.
   * - `wrong` describes each false answer: a blob reported present that does not read back whole, a hit with an
   *   unreadable output, or a result that nobody wrote.
   */
  async audit(client, { until = this.#now(), mustKeep = () => true } = {}) {
    const sent = this.writes.filter(({ sentAt }) => sentAt <= until);
    const wrong = [];
    // Hits and presence come first, because a failed read may make the server forget what it would have claimed.
    const hits = await findHits(client, sent, wrong);
    const readable = await findReadable(client, sent, wrong);
    for (const hit of hits.values()) {
      const unreadable = hit.outputs.filter((output) => !readable.has(output));
      if (unreadable.length > 0) wrong.push(`a hit names the unreadable ${describeBlob(unreadable[0])}`);
    }
    const isKept = (write) =>
      write.blob ? readable.has(write.blob) : hits.get(write.action)?.version >= write.version;
    const promised = sent.filter((write) => write.acknowledgedAt <= until && mustKeep(write));
    return { promised, lost: promised.filter((write) => !isKept(write)), wrong, readable, hits };
  }

  #send(fields) {
    const write = { ...fields, sentAt: this.#now(), acknowledgedAt: NEVER };
    this.writes.push(write);
    return write;
  }
}

/** Returns, for each action that is a hit, the write that the server answered with. */
async function findHits(client, writes, wrong) {
  const results = writes.filter(({ action }) => action);
  const hits = new Map();
  await forEachConcurrently([...new Set(results.map(({ action }) => action))], 16, async (action) => {
    const answer = await client.cached(action).catch((error) => {
      if (!hasCode(error, Code.NOT_FOUND)) wrong.push(`GetActionResult failed: ${error.message}`);
    });
    if (!answer) return;
    const found = answer.outputFiles.map(({ path, digest }) => `${path} ${digest.hash}`).join();
    const write = results.find((each) => each.action === action && listOutputs(each) === found);
    if (write) hits.set(action, write);
    else wrong.push(`a hit has outputs that were never written for its action: ${found}`);
  });
  return hits;
}

/** Returns the blobs that the server reports as present, and that read back whole in the way that they were sent. */
async function findReadable(client, writes, wrong) {
  const blobs = [...new Set(writes.flatMap((write) => write.blob ?? []))];
  const streamed = new Set(writes.filter(({ kind }) => kind === 'streamed blob').map((write) => write.blob));
  const missing = new Set(await client.cas.findMissing(blobs.map(({ digest }) => digest)));
  const present = blobs.filter(({ digest }) => !missing.has(digest));
  const readable = new Set();
  const check = (expected, outcome) => {
    if (outcome instanceof Uint8Array && Buffer.compare(outcome, expected.data) === 0) readable.add(expected);
    else wrong.push(`${describeBlob(expected)} is reported present, but reading it gives: ${describeOutcome(outcome)}`);
  };
  const batched = present.filter((each) => !streamed.has(each));
  const outcomes = await client.cas.readMany(batched.map(({ digest }) => digest));
  for (const [index, each] of batched.entries()) check(each, outcomes[index]);
  await forEachConcurrently(
    present.filter((each) => streamed.has(each)),
    16,
    async (each) => check(each, await client.bytes(each.wire).catch(KilnError.from)),
  );
  return readable;
}

function listOutputs({ version, outputs }) {
  return outputs.map(({ digest }, index) => `${version}/${index} ${digest.hash}`).join();
}

function describeOutcome(outcome) {
  return outcome instanceof Uint8Array ? 'other bytes' : (outcome?.message ?? 'NOT_FOUND');
}

function describeBlob({ digest }) {
  return `blob ${digest.hash.slice(0, 12)}/${digest.size}`;
}

export function describeWrite({ kind, size, sentAt, acknowledgedAt }) {
  return `${kind} of ${size} bytes, sent at ${sentAt} and acknowledged at ${acknowledgedAt}`;
}
