import { createCipheriv, hash } from 'node:crypto';

/** Returns random bytes whose seed is a name. */
export function bytesOf(name, size) {
  return streamOf(name).update(Buffer.alloc(size));
}

function streamOf(name) {
  return createCipheriv('aes-256-ctr', hash('sha256', name, 'buffer'), Buffer.alloc(16));
}

/**
 * A random number generator whose seed is a name. Each part of a run forks its own, so that no part's timing changes
 * another's choices.
 */
export class SeededRandom {
  #stream;

  constructor(name) {
    this.name = name;
    this.#stream = streamOf(name);
  }

  fork(name) {
    return new SeededRandom(`${this.name}/${name}`);
  }

  /** From `low` up to, and without, `high`. */
  between(low, high) {
    return low + Math.floor((this.#stream.update(Buffer.alloc(4)).readUInt32BE() / 2 ** 32) * (high - low));
  }

  oneIn(count) {
    return this.between(0, count) === 0;
  }

  pick(items) {
    return items[this.between(0, items.length)];
  }

  shuffled(items) {
    const rest = [...items];
    return items.map(() => rest.splice(this.between(0, rest.length), 1)[0]);
  }
}
