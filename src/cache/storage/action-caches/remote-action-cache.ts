import { Code, hasCode } from '../../../lib/errors.ts';
import { toDigestMessage } from '../../../protocol/digest.ts';
import { ActionCache as Service } from '../../../protocol/proto/reapi.ts';
import { EncodedResult } from '../../../protocol/wire/encoded-result.ts';
import type { RemoteInstance } from '../../../transport/client/remote-instance.ts';
import type { ActionKey } from '../action-cache.ts';
import type { InspectableActionCache } from '../result-inspector.ts';

interface ActionRequestFields {
  readonly instanceName: string;
  readonly digestFunction: number;
  readonly actionDigest: ReturnType<typeof toDigestMessage>;
}

/** Uses another server's ActionCache service. Requests name the remote's instance, whatever instance the key has. */
export function createRemoteActionCache(remote: RemoteInstance): InspectableActionCache {
  const toRequest = ({ digest }: ActionKey): ActionRequestFields => ({
    instanceName: remote.instance,
    digestFunction: digest.fn.value,
    actionDigest: toDigestMessage(digest),
  });
  return {
    inspector: { description: 'the remote action cache', isShared: true, isRemote: true },
    get: (key, signal) =>
      remote.call(Service.method.getActionResult, toRequest(key), signal).then(EncodedResult.encode, (error) => {
        if (hasCode(error, Code.NOT_FOUND)) return undefined;
        throw error;
      }),
    async put(key, { message: actionResult }, signal) {
      await remote.call(Service.method.updateActionResult, { ...toRequest(key), actionResult }, signal);
    },
  };
}
