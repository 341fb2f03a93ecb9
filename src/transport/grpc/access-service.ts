import { durationMs } from '@bufbuild/protobuf/wkt';
import { Code, KilnError } from '../../lib/errors.ts';
import { Access } from '../../protocol/proto/access.ts';
import type { ApiKeys } from '../auth/api-keys.ts';
import { toKeyMessage } from '../auth/key-messages.ts';
import { parseRole } from '../auth/roles.ts';
import { defineService, type Service } from './service.ts';

/** `store` is there only if the server asks for keys. On an open one, anyone could make a key for later. */
export function accessService(store: ApiKeys | undefined): Service {
  const keys = (): ApiKeys => {
    if (store) return store;
    const mend = 'make the first with `kiln key create` on its machine, and start it with --auth';
    throw new KilnError(Code.FAILED_PRECONDITION, `this server takes no API keys; ${mend}`);
  };
  return defineService(Access, {
    whoAmI: async (_, { visit }) => ({ name: visit.caller, role: visit.identity.role }),

    async createKey({ name, role, lifetime }) {
      const { key, secret } = await keys().create(name, parseRole(role), lifetime && durationMs(lifetime));
      return { key: toKeyMessage(key), secret };
    },

    listKeys: async () => ({ keys: (await keys().list()).map(toKeyMessage) }),

    revokeKey: async ({ idOrName }) => toKeyMessage(await keys().revoke(idOrName)),
  });
}
