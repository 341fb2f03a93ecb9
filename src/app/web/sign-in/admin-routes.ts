import { Code, invalidArgument, KilnError, quote } from '../../../lib/errors.ts';
import type { ApiKeys } from '../../../transport/auth/api-keys.ts';
import type { Session } from '../../../transport/auth/sessions/tables.ts';
import { ADMIN_ACCESS, defineApiRoute, getStringParam, getStringParams } from '../../../transport/http/api.ts';
import type { HttpRoute } from '../../../transport/http/route.ts';
import type { WebDeps } from '../deps.ts';
import type { SessionListView, SessionRowView } from './views.ts';

const PAGE_SIZE = 100;

/** Creates the API routes with which an admin lists sessions, and ends one of them or all of a caller's. */
export function createSessionAdminRoutes({ sessions, cookies, signInKeys }: WebDeps): HttpRoute[] {
  return [
    defineApiRoute('GET /sessions', ADMIN_ACCESS, async (exchange): Promise<SessionListView> => {
      if (!sessions) return { sessions: [] };
      const filters = getStringParams(exchange, ['caller', 'search']);
      const after = parseCursor(getStringParam(exchange, 'after'));
      const found = await sessions.store.list({ ...filters, after, limit: PAGE_SIZE + 1 });
      const page = found.slice(0, PAGE_SIZE);
      const last = found.length > PAGE_SIZE ? page.at(-1) : undefined;
      const current = await sessions.find(cookies.findSessionSecret(exchange.header('cookie')) ?? '');
      const usable = await omitRevokedKeys(page, signInKeys);
      return {
        sessions: usable.map((session) => toSessionRowView(session, session.id === current?.id)),
        next: last && `${last.created_at}-${last.id}`,
      };
    }),

    defineApiRoute('POST /sessions/end', ADMIN_ACCESS, async (exchange) => {
      const { id, caller } = getStringParams(exchange, ['id', 'caller']);
      if (Boolean(id) === Boolean(caller)) throw invalidArgument('id', 'give either the id of a session, or a caller');
      const reason = `an admin, ${quote(exchange.context.caller)}, ended this session`;
      const ended = (await sessions?.store.end(id ? ['id', id] : ['caller', caller], reason)) ?? [];
      if (ended.length === 0) {
        const problem = id
          ? `no session that is still active has the id ${quote(id)}`
          : `${quote(caller)} has no active session`;
        throw new KilnError(Code.NOT_FOUND, problem);
      }
      return { ended: ended.length, caller: ended[0]?.caller };
    }),
  ];
}

function parseCursor(text: string): Pick<Session, 'created_at' | 'id'> | undefined {
  if (text === '') return undefined;
  const [, time, id] = /^(\d{1,15})-([0-9a-f]+)$/.exec(text) ?? [];
  if (!id) throw invalidArgument('after', `${quote(text)} is not the value of next from an earlier page`);
  return { created_at: Number(time), id };
}

/** The session of a revoked key is ended only when it is next used, but it must not be listed until then. */
async function omitRevokedKeys(sessions: Session[], keys: ApiKeys | undefined): Promise<Session[]> {
  if (!sessions.some(({ method }) => method === 'key')) return sessions;
  const active = (await keys?.list())?.filter((key) => key.revoked_at === null);
  const createdAt = new Map(active?.map((key) => [`key:${key.name}`, key.created_at]));
  // A session that is older than the key of its name was begun with an earlier key of that name.
  const hasActiveKey = ({ caller, created_at }: Session): boolean =>
    (createdAt.get(caller) ?? Number.POSITIVE_INFINITY) <= created_at;
  return sessions.filter((session) => session.method !== 'key' || hasActiveKey(session));
}

function toSessionRowView(session: Session, isCurrent: boolean): SessionRowView {
  const { scope, created_at, used_at, expires_at, ...rest } = session;
  return {
    ...rest,
    scope: scope ?? undefined,
    createdAt: created_at,
    usedAt: used_at,
    expiresAt: expires_at,
    isCurrent,
  };
}
