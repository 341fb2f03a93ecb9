/* Makes the calls that Bazel would make for a simulated build. */

import { randomUUID } from 'node:crypto';
import { create, toBinary } from '@bufbuild/protobuf';
import * as reapi from '../../../src/protocol/proto/reapi.ts';
import { blob } from '../../support/blobs.ts';
import { bazelEvent, finished, publish } from '../../support/build-events.ts';
import { message, tree } from '../../support/client.ts';
import { uploadExecutionLog } from '../../support/execution-log.ts';

/** Requests `actions`, and "runs" those that miss. Returns the build's id and its misses. */
export async function runBuild(server, { user, commit }, actions) {
  const id = randomUUID();
  const { client } = server;
  const call = (method, { rule }, encoded, request) => {
    const metadata = { toolInvocationId: id, targetId: rule.target, actionMnemonic: rule.mnemonic };
    const header = toBinary(reapi.RequestMetadataSchema, create(reapi.RequestMetadataSchema, metadata));
    const headers = { 'build.bazel.remote.execution.v2.requestmetadata-bin': header };
    return client.channel.unary(
      reapi.ActionCache.method[method],
      { actionDigest: encoded.wire, ...request },
      { headers },
    );
  };
  const spawns = new Map();
  const runAction = async (action) => {
    const { root, command, encoded } = encodeAction(action);
    const isHit = await call('getActionResult', action, encoded).then(Boolean, () => false);
    if (!isHit && !user.isReadOnly) {
      const output = blob(action.contents);
      // A client uploads an input tree only to have the action executed remotely.
      await client.put(encoded, command, output, ...(user.isRemote ? root.blobs : []));
      const actionResult = { outputFiles: [{ path: action.rule.output, digest: output.wire }] };
      await call('updateActionResult', action, encoded, { actionResult });
    }
    spawns.set(action, toSpawn(action, encoded, isHit));
  };
  const done = new Map();
  for (const action of actions) {
    done.set(
      action,
      Promise.all(action.used.map((used) => done.get(used))).then(() => runAction(action)),
    );
  }
  await Promise.all(done.values());

  const metadata = Object.entries({ BRANCH_NAME: user.branch, COMMIT_SHA: `commit${commit}` });
  await publish(server, id, [
    bazelEvent('started', { command: 'test', user: user.name, host: user.name, workspaceDirectory: '/src' }),
    bazelEvent('buildMetadata', { metadata: metadata.map(([key, value]) => ({ key, value })) }),
    finished(),
    ...(user.hasLog ? [await uploadExecutionLog(client, [...spawns.values()])] : []),
  ]);
  return { id, missed: actions.filter((action) => !spawns.get(action).cacheHit) };
}

function encodeAction({ rule, args, env, files }) {
  const entries = {};
  for (const { path, contents } of files) {
    const placed = rule.runfiles ? `${rule.runfiles}/_main/${path.replace(/^bazel-out\/[^/]+\/bin\//, '')}` : path;
    const segments = placed.split('/');
    const directory = segments.slice(0, -1).reduce((parent, name) => (parent[name] ??= {}), entries);
    directory[segments.at(-1)] = contents;
  }
  const root = tree(entries);
  const environmentVariables = Object.entries(env).map(([name, value]) => ({ name, value }));
  const command = message(reapi.CommandSchema, { arguments: args, environmentVariables, outputPaths: [rule.output] });
  return {
    root,
    command,
    encoded: message(reapi.ActionSchema, { commandDigest: command.wire, inputRootDigest: root.wire }),
  };
}

function toSpawn({ rule, args, env, files, contents }, encoded, cacheHit) {
  const { target, mnemonic, output, runfiles } = rule;
  const inputs = runfiles ? [{ runfiles, files }] : files;
  return { target, mnemonic, args, env, inputs, outputs: { [output]: contents }, digest: encoded, cacheHit };
}
