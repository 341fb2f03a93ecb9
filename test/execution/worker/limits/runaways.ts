import { randomUUID } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { expect } from 'vitest';
import { Code } from '../../../../src/lib/errors.ts';
import { failure } from '../../../support/blobs.ts';
import { file } from '../../../support/client.ts';

/* Every runaway here stops by itself, so a limit that fails cannot harm the machine. */

/** A command that holds this much memory until it is killed, or for `seconds`. */
export const holdMemory = (mebibytes, seconds = 20) =>
  `dd if=/dev/zero bs=${mebibytes}M count=1 iflag=fullblock status=none | sleep ${seconds}`;

const TOOL = readFileSync(new URL('../persistent-tool.cjs', import.meta.url), 'utf8');

/** An action that a persistent worker serves by running `script`. */
export const persistent = (script, platform) => ({
  args: [process.execPath, 'tool.cjs', '@flags'],
  inputs: {
    'tool.cjs': file(TOOL, { nodeProperties: { properties: [{ name: 'bazel_tool_input' }] } }),
    flags: `${script}\n`,
  },
  platform: { persistentWorkerKey: 'key', ...platform },
});

/** Runs an action, and checks that it failed for good with a message that matches, and that it was not cached. */
export async function expectStopped(client, spec, message) {
  const action = await client.action(spec);
  const { status, result } = await (await client.start(action)).done;
  expect(status).toEqual(failure(Code.FAILED_PRECONDITION, message));
  expect(result.exitCode).toBe(137);
  expect(await client.text(result.stderrDigest)).toContain(`kiln: ${status.message}`);
  await expect(client.cached(action)).rejects.toEqual(failure(Code.NOT_FOUND));
  return result;
}

/** Returns commands by which an unsandboxed action and a test wait for each other, through a file in `directory`. */
export function newFlag(directory) {
  const path = `${directory}/${randomUUID()}`;
  return {
    path,
    raise: `touch ${path}`,
    wait: `for i in $(seq 400); do test -e ${path} && break; sleep 0.05; done`,
    raised: (options) => expect.poll(() => existsSync(path), options).toBe(true),
  };
}
