import { forEachConcurrently } from '../../../lib/async/batches.ts';
import { Code, invalidArgument, KilnError, quote } from '../../../lib/errors.ts';
import { type Digest, formatDigest } from '../../../protocol/digest.ts';
import type { Property } from '../../../protocol/platform.ts';
import type { Operation } from '../../../protocol/proto/operations.ts';
import { type ExecuteResponse, ExecuteResponseSchema } from '../../../protocol/proto/reapi.ts';
import { errorFromStatus } from '../../../protocol/status.ts';
import { execute } from '../../../transport/client/execution-client.ts';
import type { Remote } from '../../../transport/client/remote.ts';
import { dummyAction, encodeAction } from '../../library/actions.ts';
import { scan, storeOf } from '../../library/folders.ts';
import { prepareOutputs } from '../../library/outputs.ts';
import { print, remark, report } from '../output.ts';
import { type CasFlags, type ClientFlags, casFlagsOf } from '../remote-options.ts';
import { type ConnectOptions, withRemote } from './connection.ts';
import { asJson } from './display.ts';
import { receive, send } from './files.ts';
import { cancelOnSignal, exitCodeOf, showOutput } from './following.ts';

interface CommandFlags extends ClientFlags, CasFlags {
  outputFile?: string[];
  outputDirectory: string;
  platformProperty?: Property[];
  env?: Property[];
  timeout?: number;
  priority: number;
  enableActionCache?: boolean;
  disableCancellation?: boolean;
  requestActor?: string;
  requestSubject?: string;
  requestWorkflow?: string;
}

export async function executeCommand(inputRoot: string, words: string[], flags: CommandFlags): Promise<void> {
  const { directories, files } = await scan(inputRoot);
  const {
    outputFile: outputs,
    platformProperty: platform,
    env,
    timeout: timeoutMs,
    enableActionCache: cacheable,
  } = flags;
  const messages = encodeAction({ root: directories[0].digest, words, outputs, platform, env, timeoutMs, cacheable });
  const [{ digest: action }] = messages;
  const options = identityHeaders(flags);
  const work = async (cas: Remote): Promise<void> => {
    await send(cas, { files, messages: [...messages, ...directories] });
    const { name, response } = await withRemote(
      flags,
      (remote) => runShowingOutput({ remote, cas }, action, flags),
      options,
    );
    const { result, status, cachedResult } = response;
    if (cachedResult) remark('kiln: the result is from the cache');
    const destination = { folder: flags.outputDirectory, fn: action.fn };
    if (result) await receive(cas, await prepareOutputs(storeOf(cas), result, destination));
    if (flags.json)
      print(
        JSON.stringify({
          operation: name,
          action: formatDigest(action),
          response: asJson(ExecuteResponseSchema, response),
        }),
      );
    if (status?.code) throw errorFromStatus(status);
    process.exitCode = exitCodeOf(response);
  };
  await withRemote(casFlagsOf(flags), work, options);
}

async function runShowingOutput(
  { remote, cas }: { remote: Remote; cas: Remote },
  action: Digest,
  flags: CommandFlags,
): Promise<{ name: string; response: ExecuteResponse }> {
  let onNamed = (_name: string): void => {};
  const named = new Promise<string>((resolve) => {
    onNamed = resolve;
  });
  if (!flags.disableCancellation) cancelOnSignal(remote, () => named);
  const follow = (show: (operation: Operation) => void): Promise<ExecuteResponse> =>
    execute(remote, action, {
      skipCacheLookup: !flags.enableActionCache,
      priority: flags.priority,
      onUpdate(operation) {
        onNamed(operation.name);
        show(operation);
      },
    });
  const response = await showOutput(follow, { cas, fn: action.fn, json: flags.json });
  return { name: await named, response };
}

function identityHeaders({ requestActor, requestSubject, requestWorkflow }: CommandFlags): ConnectOptions {
  const given = Object.entries({ actor: requestActor, subject: requestSubject, workflow: requestWorkflow });
  const headers = given.flatMap(([name, value]) => {
    if (value && !/^[ -~]+$/.test(value))
      throw invalidArgument(`--request-${name}`, `a header cannot carry ${quote(value)}`);
    return value ? [[`x-request-${name}`, value]] : [];
  });
  return { headers: Object.fromEntries(headers) };
}

export async function requestDummies(
  flags: ClientFlags & CasFlags & { number: number; waitForCompletion?: boolean },
): Promise<void> {
  const messages = dummyAction();
  await withRemote(casFlagsOf(flags), (cas) => send(cas, { files: [], messages }));
  const operations: { name: string; failure?: string }[] = [];
  const request = async (remote: Remote): Promise<void> => {
    const left = new AbortController();
    let name = '';
    const onUpdate = (operation: Operation): void => {
      name = operation.name;
      if (!flags.waitForCompletion) left.abort();
    };
    const response = await execute(remote, messages[0].digest, { onUpdate, signal: left.signal }).catch((error) =>
      left.signal.aborted ? undefined : Promise.reject(error),
    );
    const { status, result } = response ?? {};
    operations.push({
      name,
      failure: status?.code ? status.message : result?.exitCode ? `exit code ${result.exitCode}` : undefined,
    });
  };
  await withRemote(flags, (remote) => forEachConcurrently(Array(flags.number).keys(), 1000, () => request(remote)));
  report(flags, operations, operations.map(({ name }) => name).join('\n'));
  const failures = operations.filter(({ failure }) => failure);
  if (failures[0])
    throw new KilnError(
      Code.ABORTED,
      `${failures.length} of ${operations.length} failed; the first: ${failures[0].failure}`,
    );
}
