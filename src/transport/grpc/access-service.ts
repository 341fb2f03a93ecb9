import { durationMs } from '@bufbuild/protobuf/wkt';
import { Code, KilnError } from '../../lib/errors.ts';
import { Access } from '../../protocol/proto/access.ts';
import { parseScope } from '../../protocol/scope.ts';
import type { ApiKeys } from '../auth/api-keys.ts';
import type { AuditLog } from '../auth/audit-log/audit-log.ts';
import { toKeyMessage } from '../auth/key-messages.ts';
import { parseRole } from '../auth/roles.ts';
import { defineService, type RpcService } from './service.ts';

/**
 * Creates the service `kiln.v1.Access`. Pass `store` only if the server requires API keys. If a server without
 * authentication had it, anyone could create a key that would still work once authentication is turned on.
 */
export function createAccessService(store: ApiKeys | undefined, auditLog: AuditLog): RpcService {
  const requireKeys = (): ApiKeys => {
    if (store) return store;
    const fix = 'run `kiln key create` on its machine to create the first key, and start it with --auth';
    throw new KilnError(Code.FAILED_PRECONDITION, `this server does not use API keys; ${fix}`);
  };
  return defineService(Access, {
    whoAmI: async (_, { context }) => ({
      name: context.caller,
      role: context.identity.role,
      scope: context.identity.scope,
    }),

    async createKey({ name, role, lifetime, scope }, { context }) {
      const { key, secret } = await requireKeys().create(name, parseRole(role), {
        lifetimeMs: lifetime && durationMs(lifetime),
        scope: scope ? parseScope(scope) : undefined,
        createdBy: context.caller,
      });
      return { key: toKeyMessage(key), secret };
    },

    listKeys: async () => ({ keys: (await requireKeys().list()).map(toKeyMessage) }),

    revokeKey: async ({ idOrName }) => toKeyMessage(await requireKeys().revoke(idOrName)),

    async listAuditLog({ pageToken, pageSize, ...filters }) {
      const { rows, next } = await auditLog.search({ ...filters, after: pageToken, limit: pageSize });
      return { entries: rows, nextPageToken: next };
    },
  });
}
