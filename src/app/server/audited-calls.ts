import type { DescMessage, DescMethod, MessageShape } from '@bufbuild/protobuf';
import type { Purge, UndoOutcome } from '../../builds/purges/views.ts';
import { Access, type Key } from '../../protocol/proto/access.ts';
import { Builds } from '../../protocol/proto/builds.ts';
import { type AddRepoRequest, Repos } from '../../protocol/proto/repos.ts';
import { type WorkerRequest, Workers } from '../../protocol/proto/workers.ts';
import type { AuditLogAction } from '../../transport/auth/audit-log/actions.ts';
import type { AuditLogSubject } from '../../transport/auth/audit-log/entry.ts';
import { describeKeyForAudit } from '../../transport/auth/key-messages.ts';
import type { CreatedKeyView, KeyView } from '../web/admin/views.ts';

/** Says how the audit log describes the calls of one admin's method or route. */
export interface AuditedCall<Request = unknown, Result = unknown> {
  readonly action: AuditLogAction;
  /** A route's request is its query parameters. */
  describeRequest(request: Request): AuditLogSubject;
  /** If the call succeeds, these fields replace those of the request. */
  describeResult?(result: Result): AuditLogSubject;
  readonly hidesError?: boolean;
}

type Entry = [label: string, call: AuditedCall | 'changes nothing'];
type Params = Partial<Record<string, string>>;
type PurgeName = Pick<Purge, 'id' | 'value'> & { kind: string };

/** Returns the name that a method has in metrics and in `AUDITED_CALLS`. */
export const formatMethodLabel = (method: DescMethod): string => `${method.parent.name}/${method.name}`;

function auditMethod<Input extends DescMessage, Output extends DescMessage>(
  method: DescMethod & { input: Input; output: Output },
  call: AuditedCall<MessageShape<Input>, MessageShape<Output>>,
): Entry {
  return [formatMethodLabel(method), call];
}

const auditRoute = <Result>(label: string, call: AuditedCall<Params, Result>): Entry => [label, call];
const skipMethod = (method: DescMethod): Entry => [formatMethodLabel(method), 'changes nothing'];

const CREATE_KEY = {
  action: 'key.create',
  describeRequest: ({ name, role = '' }: { name?: string; role?: string }) => ({
    target: name,
    detail: `role ${role}`,
  }),
  describeResult: ({ key }: { key?: Key | KeyView }) => (key ? describeKeyForAudit(key) : {}),
} as const;

const REVOKE_KEY = { action: 'key.revoke', describeResult: describeKeyForAudit } as const;

const PURGE = {
  action: 'purge.add',
  describeRequest: ({ kind = '', value = '' }: { kind?: string; value?: string }) => ({ target: `${kind} ${value}` }),
  describeResult: (purge: PurgeName) => describePurges([purge]),
} as const;

const UNDO_PURGE = {
  action: 'purge.undo',
  describeRequest: ({ id, ...subject }: { id?: string | number; kind?: string; value?: string }) =>
    Number(id) ? { detail: `purge ${id}` } : PURGE.describeRequest(subject),
  describeResult: ({ undone }: { undone: PurgeName[] }) => describePurges(undone),
} as const;

/**
 * Lists each method that needs the permission `admin`, and each such route other than a GET. One that is missing here
 * is refused to everyone, so a new one cannot go unrecorded. A route must come from `defineApiRoute`.
 */
export const AUDITED_CALLS: ReadonlyMap<string, Entry[1]> = new Map([
  auditMethod(Access.method.createKey, CREATE_KEY),
  auditRoute<CreatedKeyView>('POST /api/keys', CREATE_KEY),
  auditMethod(Access.method.revokeKey, { ...REVOKE_KEY, describeRequest: ({ idOrName }) => ({ target: idOrName }) }),
  auditRoute<KeyView>('POST /api/keys/revoke', { ...REVOKE_KEY, describeRequest: ({ id }) => ({ target: id }) }),
  skipMethod(Access.method.listKeys),
  skipMethod(Access.method.listAuditLog),

  auditRoute<{ ended: number; caller: string }>('POST /api/sessions/end', {
    action: 'session.end',
    describeRequest: ({ id, caller }) => ({ target: caller, detail: id ? `session ${id}` : 'all of their sessions' }),
    describeResult: ({ caller }) => ({ target: caller }),
  }),

  auditMethod(Builds.method.purge, PURGE),
  auditRoute<Purge>('POST /api/purges', PURGE),
  auditMethod(Builds.method.undoPurge, UNDO_PURGE),
  auditRoute<UndoOutcome>('POST /api/purges/undo', UNDO_PURGE),
  skipMethod(Builds.method.listPurges),

  auditMethod(Workers.method.drainWorker, { action: 'worker.drain', describeRequest: describeWorker }),
  auditRoute('POST /api/workers/drain', { action: 'worker.drain', describeRequest: describePoolWorker }),
  auditMethod(Workers.method.undrainWorker, { action: 'worker.undrain', describeRequest: describeWorker }),
  auditRoute('POST /api/workers/undrain', { action: 'worker.undrain', describeRequest: describePoolWorker }),

  auditMethod(Repos.method.addRepo, {
    action: 'repo.add',
    describeRequest: (request) => ({ target: removeUserInfo(request.url), detail: listRepoSettings(request) }),
    describeResult: ({ repo }) => ({ target: repo?.name }),
    hidesError: true,
  }),
  auditMethod(Repos.method.removeRepo, {
    action: 'repo.remove',
    describeRequest: ({ repo }) => ({ target: removeUserInfo(repo) }),
    describeResult: ({ name }) => ({ target: name }),
    hidesError: true,
  }),
  auditMethod(Repos.method.setSecret, auditSecret('secret.set')),
  auditMethod(Repos.method.removeSecret, auditSecret('secret.remove')),
  skipMethod(Repos.method.listRepos),
  skipMethod(Repos.method.listSecrets),
]);

function describePurges(purges: readonly PurgeName[]): AuditLogSubject {
  const [first] = purges;
  return first
    ? { target: `${first.kind} ${first.value}`, detail: `purge ${purges.map(({ id }) => id).join(', ')}` }
    : {};
}

function describeWorker({ name, instanceName }: WorkerRequest): AuditLogSubject {
  return { target: name, detail: instanceName && `instance ${instanceName}` };
}

function describePoolWorker({ name, pool }: Params): AuditLogSubject {
  return { target: name, detail: pool && `pool ${pool}` };
}

/** A name that the server has not accepted is left out, because it may be a value that was given in the wrong place. */
function auditSecret(action: AuditLogAction): AuditedCall<{ repo: string }, { repo: string; name: string }> {
  return {
    action,
    describeRequest: ({ repo }) => ({ detail: `repository ${removeUserInfo(repo)}` }),
    describeResult: ({ repo, name }) => ({ target: name, detail: `repository ${repo}` }),
    hidesError: true,
  };
}

/** Names the fields that a request sets, without their values. */
function listRepoSettings(request: AddRepoRequest): string {
  const isSet = (value: unknown): boolean =>
    typeof value === 'object' ? Object.keys(value ?? {}).length > 0 : value !== undefined && value !== '';
  const names = Repos.method.addRepo.input.fields
    .filter(({ name, localName }) => name !== 'url' && isSet(request[localName as keyof AddRepoRequest]))
    .map(({ name }) => name);
  return names.length > 0 ? `sets ${names.join(', ')}` : '';
}

function removeUserInfo(url: string): string {
  return url.replace(/\/\/.*@/s, '//').replace(/[?#].*/s, '');
}
