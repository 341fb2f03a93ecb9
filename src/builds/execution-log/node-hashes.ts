import { forEachRangeYielding } from '../../lib/async/yield.ts';
import { type LogIndex, NodeKind } from './log-index.ts';

/**
 * Hashes of an index's nodes, which are equal for equal nodes of any two logs. They are not cryptographic: a client that
 * forged a collision could only hide a change that it might as well have left out of its log. Stored actions are named
 * by `contents`, so the way it is computed must not change.
 */
export interface NodeHashes {
  /** A Merkle hash, of 53 bits, of a node's path and all that it contains. The order of members does not count. */
  readonly contents: Float64Array;
  /** The same of the paths alone, so it stays the same when a file is edited. */
  readonly paths: Int32Array;
  /**
   * A hash of a node's path or, for a set, of the paths of its direct members. It stays the same when a file is added to
   * a nested set.
   */
  readonly labels: Int32Array;
}

const LOW_PRIME = 0x2c1b3c6d;
const HIGH_PRIME = 0x5bd1e995;

export async function computeNodeHashes(index: LogIndex): Promise<NodeHashes> {
  const { kinds, paths: pathIds, starts, words } = index.columns;
  const texts = await hashTexts(index);
  const contents = new Float64Array(kinds.length);
  const paths = new Int32Array(kinds.length);
  const labels = new Int32Array(kinds.length);
  const hashNode = (node: number): void => {
    const kind = kinds[node] as number;
    const path = pathIds[node] as number;
    const end = starts[node + 1] as number;
    const pathHash = texts[2 * path] as number;
    let low = mixLow(pathHash, kind);
    let high = mixHigh(texts[2 * path + 1] as number, kind);
    let allPaths = pathHash;
    let label = pathHash;
    for (let at = starts[node] as number; at < end; at++) {
      const word = words[at] as number;
      if (kind <= NodeKind.RUNFILES_LINK) {
        const member = contents[word] as number;
        low = (low + (member | 0)) | 0;
        high = (high + ((member / 2 ** 32) | 0)) | 0;
        allPaths = (allPaths + (paths[word] as number)) | 0;
        if (path === 0 && pathIds[word] !== 0) label = (label + (labels[word] as number)) | 0;
      } else {
        const isText = kind === NodeKind.TEXTS || kind === NodeKind.SYMLINK;
        low = mixLow(low, isText ? (texts[2 * word] as number) : word);
        high = mixHigh(high, isText ? (texts[2 * word + 1] as number) : word);
      }
    }
    contents[node] = (mixHigh(mixHigh(high, low), 1) >>> 11) * 2 ** 32 + (mixLow(mixLow(low, high), 1) >>> 0);
    paths[node] = mixLow(mixLow(allPaths, 1), 1);
    labels[node] = mixLow(mixLow(label, 1), 1);
  };
  await forEachRangeYielding(kinds.length, (start, end) => {
    for (let node = start; node < end; node++) hashNode(node);
  });
  return { contents, paths, labels };
}

/** Returns two 32-bit hashes for each text. */
async function hashTexts({ texts }: LogIndex): Promise<Int32Array> {
  const [bytes, starts] = texts.parts;
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  const hashes = new Int32Array(2 * texts.count);
  await forEachRangeYielding(texts.count, (first, last) => {
    for (let id = first; id < last; id++) {
      const end = starts[id + 1] as number;
      let at = starts[id] as number;
      let low = mixLow(0, end - at);
      let high = mixHigh(0, end - at);
      while (at < end) {
        const isWhole = at + 4 <= end;
        const word = isWhole ? view.getInt32(at, true) : (bytes[at] as number);
        at += isWhole ? 4 : 1;
        low = mixLow(low, word);
        high = mixHigh(high, word);
      }
      hashes[2 * id] = low;
      hashes[2 * id + 1] = high;
    }
  });
  return hashes;
}

function mixLow(hash: number, word: number): number {
  const product = Math.imul(hash ^ word, LOW_PRIME);
  return product ^ (product >>> 15);
}

function mixHigh(hash: number, word: number): number {
  const product = Math.imul((hash + word) | 0, HIGH_PRIME);
  return product ^ (product >>> 13);
}
