import { SECOND } from '../../../lib/units.ts';
import { type FileTime, INPUT_TIME } from '../inputs/input-files.ts';

interface Version {
  /** Identifies what the path held. It is undefined if an action wrote there. */
  readonly content: string | undefined;
  readonly time: FileTime;
}

/**
 * Chooses the mtimes of the inputs in a workspace where something remembers them: make and Python's .pyc files in a
 * preserved workspace, or the caches of a persistent worker. With one fixed time they would miss a change, and give a
 * stale result. So a path has the fixed time until its content changes, and then the time of that change, as in a local
 * build.
 */
export class InputHistory {
  readonly #maxPaths: number;
  /** A path stays here while it is not an input, since it may return with other contents. */
  readonly #versions = new Map<string, Version>();

  constructor(maxPaths: number) {
    this.#maxPaths = maxPaths;
  }

  /** Returns the mtime for `content` at `path`. Throws if there are too many paths, so that the workspace is replaced. */
  getTime(path: string, content: string): FileTime {
    const last = this.#versions.get(path);
    if (last?.content === content) return last.time;
    if (this.#versions.size > this.#maxPaths) throw new Error('the workspace has held too many different inputs');
    const time = last ? getTimeAfter(last.time) : INPUT_TIME;
    this.#versions.set(path, { content, time });
    return time;
  }

  /** Records that an action wrote to a path, so that the next input there gets a new time. */
  markChanged(path: string): void {
    this.#versions.set(path, { content: undefined, time: this.#versions.get(path)?.time ?? INPUT_TIME });
  }
}

/** Returns the present, or the start of the second after `last` if that is later. A .pyc file records whole seconds. */
function getTimeAfter(last: FileTime): FileTime {
  // File times come from the system's clock, and not from the one that a worker is given.
  const now = Date.now();
  const seconds = BigInt(Math.floor(now / SECOND));
  return seconds > last.seconds ? { seconds, nanos: (now % SECOND) * 1e6 } : { seconds: last.seconds + 1n, nanos: 0 };
}
