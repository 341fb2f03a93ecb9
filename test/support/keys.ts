import { randomBytes } from 'node:crypto';
import { defaultDatabaseUrl } from '../../src/app/config/paths.ts';
import { openApiKeys } from '../../src/app/server/components/access.ts';
import { withComponents } from '../../src/app/server/maintenance.ts';
import { Access } from '../../src/protocol/proto/access.ts';
import { ROLES } from '../../src/transport/auth/roles.ts';
import { kiln } from './processes.ts';
import { memoryDir } from './scope.ts';
import { recordingLog, testServer } from './server.ts';

/** A key for `provisioned-keys`, as an operator generates it. */
export const generateKey = () => `kiln_${randomBytes(6).toString('hex')}_${randomBytes(24).toString('hex')}`;

/** Makes a key as an operator makes the first one. `place` is `--data-dir PATH` or `--config FILE`. */
export async function createKey(place, role, options) {
  const { code, stdout, stderr } = await kiln(['key', 'create', role, '--role', role, ...place], options).exited;
  if (code !== 0) throw new Error(stderr);
  return stdout.trim();
}

/** Does in this process what `kiln key create` does, which saves the start of another. */
function createAdminKey(dataDir) {
  return withComponents({}, recordingLog(), async (registry) => {
    const keys = await openApiKeys(registry, { connectionString: defaultDatabaseUrl(dataDir) });
    return (await keys.create('admin', 'admin')).secret;
  });
}

/** A server that asks for keys, with one for each role, named after it. `as` is a client that has that role's. */
export async function guardedServer({ scope, dataDir = memoryDir(scope), ...options } = {}) {
  const keys = { admin: await createAdminKey(dataDir) };
  const server = await testServer({ scope, dataDir, ...(!options.config && { auth: true }), ...options });
  const holding = (token, more) => server.connect({ scope, credentials: { token }, ...more });
  const admin = holding(keys.admin);
  const newKey = async (request) => (await admin.call(Access.method.createKey, request)).secret;
  for (const role of ROLES) keys[role] ??= await newKey({ name: role, role });
  return { ...server, keys, admin, newKey, holding, as: (role, more) => holding(keys[role], more) };
}
