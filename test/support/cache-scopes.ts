import { guardedServer } from './keys.ts';

const SCOPED_KEYS = {
  ana: { role: 'write', scope: 'user/ana' },
  bob: { role: 'write', scope: 'user/bob' },
  'ana-reads': { role: 'read', scope: 'user/ana' },
  'ana-executes': { role: 'execute', scope: 'user/ana' },
};

/** A `guardedServer` that also has the keys of `SCOPED_KEYS`. */
export async function serverWithScopes(options) {
  const server = await guardedServer(options);
  for (const [name, key] of Object.entries(SCOPED_KEYS)) server.keys[name] = await server.newKey({ name, ...key });
  return server;
}
