import { createRemoteActionCache } from '../../../cache/storage/action-caches/remote-action-cache.ts';
import { readMessage } from '../../../cache/storage/blob-store.ts';
import { ProtocolRulesStore } from '../../../cache/storage/protocol-rules-store.ts';
import { Code, KilnError } from '../../../lib/errors.ts';
import { blobNotFoundError } from '../../../protocol/blob.ts';
import { formatDigest } from '../../../protocol/digest.ts';
import { ActionResultSchema } from '../../../protocol/proto/reapi.ts';
import { parseDigestText } from '../../../protocol/resource-name.ts';
import { EncodedResult } from '../../../protocol/wire/encoded-result.ts';
import { CasClient } from '../../../transport/client/cas-client.ts';
import { DEFAULT_LIMITS } from '../../config/limits.ts';
import type { ClientFlags } from '../connection-options.ts';
import { formatTable, printResult } from '../output.ts';
import { withRemote } from './connection.ts';
import { formatResultRows, omitEmptyRows, toProtoJson } from './display.ts';

export async function showCachedResult(action: string, flags: ClientFlags): Promise<void> {
  const key = { instance: flags.instanceName, digest: parseDigestText(action, 'the action'), scope: undefined };
  const result = await withRemote(flags, (remote) => createRemoteActionCache(remote).get(key));
  if (!result) throw new KilnError(Code.NOT_FOUND, `action ${formatDigest(key.digest)} has no cached result`);
  // `printResult` prints its second argument with `--json`, and its third otherwise.
  printResult(
    flags,
    toProtoJson(ActionResultSchema, result.message),
    formatTable(omitEmptyRows(formatResultRows(result.message))),
  );
}

export async function updateCachedResult(action: string, resultDigest: string, flags: ClientFlags): Promise<void> {
  const key = { instance: flags.instanceName, digest: parseDigestText(action, 'the action'), scope: undefined };
  // `field` is what an error calls this argument.
  const source = { field: 'the result', maxSize: DEFAULT_LIMITS.messageSize };
  const digest = parseDigestText(resultDigest, source.field);
  await withRemote(flags, async (remote) => {
    // ProtocolRulesStore treats the empty blob, which is a valid ActionResult, as present without asking the server.
    const result = await readMessage(new ProtocolRulesStore(new CasClient(remote)), ActionResultSchema, digest, source);
    if (!result) throw blobNotFoundError(digest);
    await createRemoteActionCache(remote).put(key, EncodedResult.encode(result));
    printResult(
      flags,
      toProtoJson(ActionResultSchema, result),
      `Sent the result for action ${formatDigest(key.digest)}.`,
    );
  });
}
