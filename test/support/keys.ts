import { Access } from '../../src/protocol/proto/access.ts';
import { ROLES } from '../../src/transport/auth/roles.ts';
import { kiln } from './processes.ts';
import { tempDir } from './scope.ts';
import { testServer } from './server.ts';

/** Makes a key as an operator makes the first one. `place` is `--data-dir PATH` or `--config FILE`. */
export async function createKey(place, role, options) {
  const { code, stdout, stderr } = await kiln(['key', 'create', role, '--role', role, ...place], options).exited;
  if (code !== 0) throw new Error(stderr);
  return stdout.trim();
}

/** A server that asks for keys, with one for each role, named after it. `as` is a client that has that role's. */
export async function guardedServer({ scope, dataDir = tempDir(scope), ...options } = {}) {
  const keys = { admin: await createKey(['--data-dir', dataDir], 'admin', { scope }) };
  const server = await testServer({ scope, dataDir, ...(!options.config && { auth: true }), ...options });
  const holding = (token, more) => server.connect({ scope, credentials: { token }, ...more });
  const admin = holding(keys.admin);
  const newKey = async (request) => (await admin.call(Access.method.createKey, request)).secret;
  for (const role of ROLES) keys[role] ??= await newKey({ name: role, role });
  return { ...server, keys, admin, newKey, holding, as: (role, more) => holding(keys[role], more) };
}
