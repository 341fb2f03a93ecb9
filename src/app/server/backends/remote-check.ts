import type { DescMessage, DescMethodUnary, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import { Code, errorMessage, hasCode, KilnError } from '../../../lib/errors.ts';
import {
  type BackendCheck,
  type BackendFault,
  BackendFaultError,
  runCheckStep,
} from '../../../lib/health/backend-check.ts';
import { createBlob } from '../../../protocol/blob.ts';
import { toDigestMessage } from '../../../protocol/digest.ts';
import { DIGEST_FUNCTIONS, SHA256 } from '../../../protocol/digest-function.ts';
import { ActionCache, Capabilities, ContentAddressableStorage } from '../../../protocol/proto/reapi.ts';
import type { RemoteInstance } from '../../../transport/client/remote-instance.ts';

/** The protocol cannot delete a blob, so every check writes this same one. */
const PROBE_DATA = Buffer.from('Kiln checks that it can use this server.\n');

/** A server that Kiln may only read refuses a write in one of these ways. One that lets anyone read asks for a key. */
const REFUSALS = [Code.PERMISSION_DENIED, Code.UNAUTHENTICATED, Code.UNIMPLEMENTED];
const DENIED = { code: Code.PERMISSION_DENIED, message: '' };

const NO_WRITES = 'builds can only read from it';
const GRANT_WRITES = "give Kiln's credential the right to write there, or make the services that use it read-only";

/**
 * Checks a service of another server. A refusal of writes is only a warning, since a server may be meant to mirror
 * another that it may only read.
 */
export function createRemoteCheck(
  remote: RemoteInstance,
  { service, writes }: { service: 'storage' | 'action cache' | 'logs'; writes: boolean },
): BackendCheck {
  /** Makes a call with no retries, and returns undefined if it fails with one of the `harmless` codes. */
  const call = <Input extends DescMessage, Output extends DescMessage>(
    method: DescMethodUnary<Input, Output>,
    request: MessageInitShape<Input>,
    { signal, harmless = [] }: { signal: AbortSignal; harmless?: readonly Code[] },
  ): Promise<MessageShape<Output> | undefined> =>
    runCheckStep(`call ${method.name}`, explainRemoteError, () =>
      remote.channel
        .unary(method, { ...request, instanceName: remote.instance }, { signal, headers: remote.headers })
        .catch((error) => (hasCode(error, ...harmless) ? undefined : Promise.reject(error))),
    );
  // A proxy may forward, or an ACL allow, only the one service that it is used for.
  const getCapabilities = (signal: AbortSignal) =>
    call(Capabilities.method.getCapabilities, {}, { signal, harmless: [Code.UNIMPLEMENTED, Code.PERMISSION_DENIED] });

  return {
    ping: async (signal) => void (await getCapabilities(signal)),
    async check(signal) {
      const cache = (await getCapabilities(signal))?.cacheCapabilities;
      if (service === 'logs') return [];
      const fn = DIGEST_FUNCTIONS.find(({ value }) => cache?.digestFunctions.includes(value)) ?? SHA256;
      const digest = toDigestMessage(createBlob(fn, PROBE_DATA).digest);
      const digestFunction = fn.value;
      if (service === 'action cache') {
        const lookup = { actionDigest: digest, digestFunction };
        await call(ActionCache.method.getActionResult, lookup, { signal, harmless: [Code.NOT_FOUND] });
        const isRefused = writes && cache && !cache.actionCacheUpdateCapabilities?.updateEnabled;
        return isRefused ? [{ detail: `it accepts no results from Kiln, so ${NO_WRITES}`, fix: GRANT_WRITES }] : [];
      }
      const { findMissingBlobs, batchUpdateBlobs } = ContentAddressableStorage.method;
      await call(findMissingBlobs, { blobDigests: [digest], digestFunction }, { signal });
      if (!writes) return [];
      const upload = { requests: [{ digest, data: PROBE_DATA }], digestFunction };
      const reply = await call(batchUpdateBlobs, upload, { signal, harmless: REFUSALS });
      const { code, message } = reply ? (reply.responses[0]?.status ?? { code: Code.OK, message: '' }) : DENIED;
      if (code === Code.OK) return [];
      if (REFUSALS.includes(code))
        return [{ detail: `it accepts no blobs from Kiln, so ${NO_WRITES}`, fix: GRANT_WRITES }];
      const fault = explainRemoteError(new KilnError(code, message));
      throw new BackendFaultError({ ...fault, detail: `cannot write a blob: ${fault.detail}` });
    },
  };
}

function explainRemoteError(error: unknown): BackendFault {
  const detail = errorMessage(error);
  if (hasCode(error, Code.UNAUTHENTICATED, Code.PERMISSION_DENIED)) return { detail, fix: 'check its credentials' };
  if (hasCode(error, Code.INVALID_ARGUMENT, Code.NOT_FOUND)) return { detail, fix: 'check its instance-name' };
  if (hasCode(error, Code.UNIMPLEMENTED)) return { detail, fix: 'give the url of a server that has this service' };
  if (hasCode(error, Code.RESOURCE_EXHAUSTED)) return { detail, fix: "see that server's log", isFull: true };
  return { detail, fix: 'check its url and TLS settings, and that it is running' };
}
