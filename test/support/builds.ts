import { randomUUID } from 'node:crypto';
import { expect } from 'vitest';
import { DirectorySchema } from '../../src/protocol/proto/reapi.ts';
import { blob } from './blobs.ts';
import { bazelEvent, finished, onBranch, publish } from './build-events.ts';
import { message, tree } from './client.ts';
import { request } from './http.ts';

export function apiRequest({ httpUrl }, path, { key, method, ...params } = {}) {
  const headers = key ? { authorization: `Bearer ${key}` } : {};
  return request(`${httpUrl}/api${path}?${new URLSearchParams(params)}`, { method, headers });
}

/** What a route answers. It throws any refusal. */
export async function api(server, path, params) {
  const { status, text } = await apiRequest(server, path, params);
  if (status !== 200) throw new Error(`${status} ${text}`);
  return JSON.parse(text);
}

/** The rows of every page of a list. */
export async function allRows(server, path, params) {
  const rows = [];
  for (let after = ''; after !== undefined; ) {
    const page = await api(server, path, { ...params, after });
    rows.push(...page.rows);
    after = page.next;
  }
  return rows;
}

/** Moves the clock on until `count` builds have been explained in the background, and returns the sums of their causes. */
export async function sumCauses(server, clock, count, params) {
  const countSummed = async () => (await api(server, '/causes', params)).builds;
  await clock.advanceUntil(expect.poll(countSummed).toBe(count), 500);
  return api(server, '/causes', params);
}

export const digestText = ({ digest }) => `${digest.hash}/${digest.size}`;

/** A build that uses the cache as Bazel does, and "runs" its actions itself. */
export class TestBuild {
  constructor(server, { id = randomUUID(), key, ...connection } = {}) {
    Object.assign(this, { server, id, key, connection });
  }

  /** A client whose calls say that they are for this build. */
  client(metadata = {}) {
    const requestMetadata = { toolDetails: { toolName: 'test' }, toolInvocationId: this.id, ...metadata };
    return this.server.connect({ ...this.connection, credentials: { token: this.key }, requestMetadata });
  }

  /**
   * Asks for an action's result, and on a miss stores `makes`, the contents of its outputs by path. With `local` the
   * input tree is not uploaded; with `stores: false` the result is not. With `looks: false` it does not ask.
   */
  async step(
    target,
    {
      makes = { [`${target.split(':').at(-1)}.out`]: 'made' },
      inputs = {},
      local,
      looks = true,
      stores = true,
      ...spec
    } = {},
  ) {
    const root = tree(inputs);
    const hidden = local && { ...message(DirectorySchema, root.directory), blobs: [] };
    const action = await this.server
      .connect({ ...this.connection, credentials: { token: this.key } })
      .action({ salt: undefined, root: hidden || root, outputs: Object.keys(makes), ...spec });
    const client = this.client({ targetId: target, actionMnemonic: 'Step', actionId: action.digest.hash });
    const isHit = looks && (await client.cached(action).then(Boolean, () => false));
    if (!isHit && stores) {
      const outputs = Object.entries(makes).map(([path, contents]) => ({ path, contents: blob(contents) }));
      await client.put(...outputs.map(({ contents }) => contents));
      await client.cache(action, {
        outputFiles: outputs.map(({ path, contents }) => ({ path, digest: contents.wire })),
      });
    }
    return { ...action, isHit };
  }

  end(branch = 'main', { user, workspace } = {}) {
    const start = user ? [bazelEvent('started', { user, host: user, workspaceDirectory: workspace })] : [];
    return publish(this.server, this.id, [...start, onBranch(branch), finished()], { key: this.key });
  }

  read(path = '', params = {}) {
    return api(this.server, `/builds/${this.id}${path}`, { key: this.key, ...params });
  }
}

/** A whole build of these steps, each a target and its options. */
export async function buildOf(server, steps, { branch, user, workspace, ...options } = {}) {
  const build = new TestBuild(server, options);
  build.actions = [];
  for (const [target, spec] of Object.entries(steps)) build.actions.push(await build.step(target, spec));
  await build.end(branch, { user, workspace });
  return build;
}

/** The parts of an explanation's root causes that the route promises, in the order of their targets. */
export function causesIn({ rootCauses }) {
  return rootCauses
    .map(({ target, reason, changed, downstream }) => [target, reason, changed, downstream])
    .sort(([a], [b]) => a.localeCompare(b));
}
