import { hash } from 'node:crypto';
import { fromBinary, toBinary } from '@bufbuild/protobuf';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import { parseDigest, toDigestMessage } from '../../protocol/digest.ts';
import type { InstanceLookup } from '../../protocol/instances.ts';
import { ReferenceStorage } from '../../protocol/proto/buildstream.ts';
import { DigestSchema } from '../../protocol/proto/reapi.ts';
import { parseInstanceName } from '../../protocol/resource-name.ts';
import type { Scope } from '../../protocol/scope.ts';
import { defineService, type RpcService } from '../../transport/grpc/service.ts';
import type { ActionEntryStore } from '../storage/action-caches/entry-action-cache.ts';
import type { BlobStore } from '../storage/blob-store.ts';
import type { ScopeAllowances } from './scope-allowances.ts';

/** The dependencies of one instance's ReferenceStorage service. */
export interface ReferenceDeps {
  readonly entries: ActionEntryStore;
  readonly blobs: BlobStore;
  readonly allowUpdates: boolean;
  readonly allowances: ScopeAllowances;
}

/** Creates the ReferenceStorage service, through which BuildStream 1 maps names to the digests of blobs. */
export function createReferenceService(instances: InstanceLookup<ReferenceDeps>): RpcService {
  const getInstance = (name: string): ReferenceDeps => instances(parseInstanceName(name));
  return defineService(ReferenceStorage, {
    async getReference({ instanceName, key }, { signal, context }) {
      const { entries, blobs } = getInstance(instanceName);
      // A cache scope's own reference comes before the shared one.
      for (const scope of new Set([context.identity.scope, undefined])) {
        const value = await entries.get(...computeEntryKey(key, scope), signal);
        const digest = value && fromBinary(DigestSchema, value);
        if (digest && (await blobs.findMissing([parseDigest(digest, 'digest')], signal)).length === 0)
          return { digest };
      }
      throw new KilnError(Code.NOT_FOUND, `there is no reference ${quote(key)}`);
    },

    async updateReference({ instanceName, keys, digest }, { signal, context }) {
      const { scope } = context.identity;
      const { entries, allowUpdates, allowances } = getInstance(instanceName);
      if (!allowUpdates) {
        throw new KilnError(Code.PERMISSION_DENIED, "this instance's references are read-only: allow-updates is off");
      }
      const value = toBinary(DigestSchema, toDigestMessage(parseDigest(digest, 'digest')));
      for (const key of keys) {
        if (scope) allowances.spend(scope, value.length);
        await entries.put(...computeEntryKey(key, scope), value, signal);
      }
      return {};
    },

    status: async ({ instanceName }, { context }) => ({
      allowUpdates:
        getInstance(instanceName).allowUpdates &&
        // 'UpdateReference' is the method name that an ACL is checked against.
        context.hasPermission('write', 'UpdateReference', parseInstanceName(instanceName)),
    }),
  });
}

/**
 * Returns the first two arguments of `entries.get` and `entries.put`. `name` is the key's hash, so that a long key
 * takes no more space than a short one. `hash` is normally an action's hash. A reference has no action, so its name is
 * used as `hash` too. References are kept only in memory, so the name is no part of a stored format.
 */
function computeEntryKey(key: string, scope: Scope | undefined): [name: string, hash: string] {
  const name = hash('sha256', JSON.stringify([scope ?? '', key]));
  return [name, name];
}
