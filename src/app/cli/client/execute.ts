import { forEachConcurrently } from '../../../lib/async/batches.ts';
import { Code, invalidArgument, KilnError, quote } from '../../../lib/errors.ts';
import type { NameValue } from '../../../lib/name-value.ts';
import { type Digest, formatDigest } from '../../../protocol/digest.ts';
import type { PlatformProperty } from '../../../protocol/platform.ts';
import type { Operation } from '../../../protocol/proto/operations.ts';
import { type ExecuteResponse, ExecuteResponseSchema } from '../../../protocol/proto/reapi.ts';
import { errorFromStatus } from '../../../protocol/status.ts';
import { executeRemotely } from '../../../transport/client/execution-client.ts';
import type { RemoteInstance } from '../../../transport/client/remote-instance.ts';
import { createDummyAction, encodeAction } from '../../library/actions.ts';
import { createRemoteBlobStore, scanUserDirectory } from '../../library/directories.ts';
import { planOutputDownload } from '../../library/outputs.ts';
import { type CasFlags, type ClientFlags, resolveCasFlags } from '../connection-options.ts';
import { print, printNotice, printResult } from '../output.ts';
import { type OpenRemoteOptions, withRemote } from './connection.ts';
import { toProtoJson } from './display.ts';
import { cancelOnSignal, showOperationOutput, toProcessExitCode } from './follow-operation.ts';
import { downloadWithProgress, uploadWithProgress } from './transfers.ts';

interface CommandFlags extends ClientFlags, CasFlags {
  outputFile?: string[];
  outputDirectory: string;
  platformProperty?: PlatformProperty[];
  /** The environment variables, which are name and value pairs like platform properties. */
  env?: NameValue[];
  /** The action's timeout, in milliseconds. */
  timeout?: number;
  priority: number;
  enableActionCache?: boolean;
  disableCancellation?: boolean;
  requestActor?: string;
  requestSubject?: string;
  requestWorkflow?: string;
}

const MAX_CONCURRENT_DUMMY_ACTIONS = 1000;

/**
 * Implements `kiln execute command`: uploads the input root, runs the action while streaming its output, and downloads
 * its outputs. The process's exit code is set from the action's.
 */
export async function executeCommand(inputRoot: string, args: string[], flags: CommandFlags): Promise<void> {
  const { directories, files } = await scanUserDirectory(inputRoot);
  const {
    outputFile: outputs,
    platformProperty: platform,
    env,
    timeout: timeoutMs,
    enableActionCache: cacheable,
  } = flags;
  // The root is the first of the directories.
  const messages = encodeAction({ root: directories[0].digest, args, outputs, platform, env, timeoutMs, cacheable });
  // The first message is the Action, and the second is its Command.
  const [{ digest: action }] = messages;
  const options = createIdentityHeaders(flags);
  const work = async (cas: RemoteInstance): Promise<void> => {
    await uploadWithProgress(cas, { files, messages: [...messages, ...directories] });
    const { name, response } = await withRemote(
      flags,
      (remote) => runShowingOutput({ remote, cas }, action, flags),
      options,
    );
    const { result, status, cachedResult } = response;
    if (cachedResult) printNotice('kiln: the result came from the action cache');
    const destination = { directory: flags.outputDirectory, fn: action.fn };
    if (result)
      await downloadWithProgress(cas, await planOutputDownload(createRemoteBlobStore(cas), result, destination));
    if (flags.json)
      print(
        JSON.stringify({
          operation: name,
          action: formatDigest(action),
          response: toProtoJson(ExecuteResponseSchema, response),
        }),
      );
    if (status?.code) throw errorFromStatus(status);
    process.exitCode = toProcessExitCode(response);
  };
  await withRemote(resolveCasFlags(flags), work, options);
}

/** Executes an action and streams its output. Returns the operation's name and its final response. */
async function runShowingOutput(
  { remote, cas }: { remote: RemoteInstance; cas: RemoteInstance },
  action: Digest,
  flags: CommandFlags,
): Promise<{ name: string; response: ExecuteResponse }> {
  let resolveName = (_name: string): void => {};
  const operationName = new Promise<string>((resolve) => {
    resolveName = resolve;
  });
  // A signal may arrive before the server has named the operation. The cancellation then waits for the name.
  if (!flags.disableCancellation) cancelOnSignal(remote, () => operationName);
  const follow = (show: (operation: Operation) => void): Promise<ExecuteResponse> =>
    executeRemotely(remote, action, {
      skipCacheLookup: !flags.enableActionCache,
      priority: flags.priority,
      onUpdate(operation) {
        resolveName(operation.name);
        show(operation);
      },
    });
  const response = await showOperationOutput(follow, { cas, fn: action.fn, json: flags.json });
  return { name: await operationName, response };
}

/** Returns the `x-request-*` headers, which identify the caller to a server that uses `headers` authorization. */
function createIdentityHeaders({ requestActor, requestSubject, requestWorkflow }: CommandFlags): OpenRemoteOptions {
  const given = Object.entries({ actor: requestActor, subject: requestSubject, workflow: requestWorkflow });
  const headers = given.flatMap(([name, value]) => {
    // A gRPC header value may contain only printable ASCII.
    if (value && !/^[ -~]+$/.test(value))
      throw invalidArgument(`--request-${name}`, `expected only printable ASCII, not ${quote(value)}`);
    return value ? [[`x-request-${name}`, value]] : [];
  });
  return { headers: Object.fromEntries(headers) };
}

/**
 * Implements `kiln execute request-dummy`, which executes a no-op action `number` times. Unless told to wait, it
 * detaches from each operation once it has a name.
 */
export async function requestDummyActions(
  flags: ClientFlags & CasFlags & { number: number; waitForCompletion?: boolean },
): Promise<void> {
  const messages = createDummyAction();
  await withRemote(resolveCasFlags(flags), (cas) => uploadWithProgress(cas, { files: [], messages }));
  const operations: { name: string; failure?: string }[] = [];
  const request = async (remote: RemoteInstance): Promise<void> => {
    const detach = new AbortController();
    let name = '';
    const onUpdate = (operation: Operation): void => {
      name = operation.name;
      if (!flags.waitForCompletion) detach.abort();
    };
    const response = await executeRemotely(remote, messages[0].digest, { onUpdate, signal: detach.signal }).catch(
      (error) => (detach.signal.aborted ? undefined : Promise.reject(error)),
    );
    operations.push({ name, failure: response && describeFailure(response) });
  };
  await withRemote(flags, (remote) =>
    forEachConcurrently(Array(flags.number).keys(), MAX_CONCURRENT_DUMMY_ACTIONS, () => request(remote)),
  );
  printResult(flags, operations, operations.map(({ name }) => name).join('\n'));
  const failures = operations.filter(({ failure }) => failure);
  if (failures[0])
    throw new KilnError(
      Code.ABORTED,
      `${failures.length} of ${operations.length} actions failed; the first failure was: ${failures[0].failure}`,
    );
}

function describeFailure({ status, result }: ExecuteResponse): string | undefined {
  if (status?.code) return status.message;
  return result?.exitCode ? `exit code ${result.exitCode}` : undefined;
}
