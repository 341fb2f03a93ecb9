import { Writable } from 'node:stream';

/** Matches the execution root at the start of the path of a test's log or of a coverage report, as Bazel prints them. */
const EXEC_ROOT = /(?<=^|[\s(])\/\S{0,1024}?\/execroot\/[^/\s]+(?=\/bazel-out\/(?:[^/\s]+\/testlogs|_coverage)\/)/g;
const MAX_HELD_LENGTH = 4096;

/**
 * Passes Bazel's output on, with the runner's paths of test logs replaced by those that the logs get in `directory`.
 * A path may be split between writes, so one at the end of a write is held until the next, or until `end()`.
 */
export function replaceTestLogPaths(destination: Writable, directory: string): Writable {
  // Latin-1 maps each byte to one character, so the output need not be valid text.
  const replacement = Buffer.from(directory).toString('latin1');
  const send = (text: string, done: () => void): void => {
    const replaced = text.replace(EXEC_ROOT, () => replacement);
    destination.write(Buffer.from(replaced, 'latin1'), () => done());
  };
  let held = '';
  return new Writable({
    write(chunk: Buffer, _encoding, done) {
      const text = held + chunk.toString('latin1');
      const lastWord = text.slice(Math.max(text.lastIndexOf(' '), text.lastIndexOf('\n')) + 1);
      held = lastWord.startsWith('/') && lastWord.length <= MAX_HELD_LENGTH ? lastWord : '';
      send(text.slice(0, text.length - held.length), done);
    },
    final: (done) => send(held, done),
  });
}
