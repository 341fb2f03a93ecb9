import { Code, invalidArgument, KilnError, quote } from '../../../lib/errors.ts';
import { parseDuration } from '../../../lib/units.ts';
import { parseScope } from '../../../protocol/scope.ts';
import type { ApiKey, ApiKeys } from '../../../transport/auth/api-keys.ts';
import { parseRole } from '../../../transport/auth/roles.ts';
import {
  ADMIN_ACCESS,
  defineApiRoute,
  getIntegerParam,
  getStringParam,
  getStringParams,
} from '../../../transport/http/api.ts';
import type { HttpRoute } from '../../../transport/http/route.ts';
import type { WebDeps } from '../deps.ts';
import type { CreatedKeyView, KeyPage, KeyState, KeyView } from './views.ts';

const PAGE_SIZE = 100;
const STATES = ['', 'all', 'active', 'expired', 'revoked'];

/** Creates the API routes that list, create and revoke API keys. */
export function createKeyRoutes({ signInKeys: keys, builds }: WebDeps): HttpRoute[] {
  const { clock } = builds.deps;
  const requireKeys = (): ApiKeys => {
    if (keys) return keys;
    throw new KilnError(Code.FAILED_PRECONDITION, 'this server does not use API keys; start it with --auth');
  };
  return [
    // The answer is null if the server has no keys, which the page explains.
    defineApiRoute('GET /keys', ADMIN_ACCESS, async (exchange): Promise<KeyPage | null> => {
      const { search, state, maker } = getStringParams(exchange, ['search', 'state', 'maker']);
      if (!STATES.includes(state))
        throw invalidArgument('state', `${quote(state)} is not all, active, expired or revoked`);
      if (!keys) return null;
      const words = search.toLowerCase().split(/\s+/);
      const all = await keys.list();
      const now = clock.now();
      const matching = all.filter((key) => {
        if ((state && state !== 'all' && getState(key, now) !== state) || (maker && key.created_by !== maker))
          return false;
        const text = [key.name, key.id, key.role, key.scope, key.created_by].join(' ').toLowerCase();
        return words.every((word) => text.includes(word));
      });
      const start = getIntegerParam(exchange, 'after') ?? 0;
      const end = start + PAGE_SIZE;
      const admins = all.filter(({ role }) => role === 'admin');
      return {
        rows: matching.slice(start, end).map((key) => toKeyView(key, now, findMaker(key, admins))),
        total: matching.length,
        next: end < matching.length ? String(end) : undefined,
      };
    }),

    defineApiRoute('POST /keys', ADMIN_ACCESS, async (exchange): Promise<CreatedKeyView> => {
      const { name, role, lifetime, scope } = getStringParams(exchange, ['name', 'role', 'lifetime', 'scope']);
      const { key, secret } = await requireKeys().create(name, parseRole(role), {
        lifetimeMs: lifetime ? parseDuration(lifetime) : undefined,
        scope: scope ? parseScope(scope) : undefined,
        createdBy: exchange.context.caller,
      });
      return { key: toKeyView(key, clock.now()), secret };
    }),

    defineApiRoute('POST /keys/revoke', ADMIN_ACCESS, async (exchange): Promise<KeyView> => {
      return toKeyView(await requireKeys().revoke(getStringParam(exchange, 'id')), clock.now());
    }),
  ];
}

/** A name can be used again once its key is revoked, so the maker is the newest older key that has the name. */
function findMaker({ created_by, created_at, id }: ApiKey, admins: readonly ApiKey[]): ApiKey | undefined {
  return admins.find(
    (admin) => created_by === `key:${admin.name}` && admin.created_at <= created_at && admin.id !== id,
  );
}

function getState({ revoked_at, expires_at }: ApiKey, now: number): KeyState {
  if (revoked_at !== null) return 'revoked';
  return expires_at !== null && expires_at <= now ? 'expired' : 'active';
}

function toKeyView(key: ApiKey, now: number, maker?: ApiKey): KeyView {
  return {
    id: key.id,
    name: key.name,
    role: key.role,
    scope: key.scope ?? '',
    state: getState(key, now),
    createdAt: key.created_at,
    createdBy: key.created_by ?? '',
    makerState: maker && getState(maker, now),
    expiresAt: key.expires_at ?? undefined,
    revokedAt: key.revoked_at ?? undefined,
    lastUsedAt: key.last_used_at ?? undefined,
  };
}
