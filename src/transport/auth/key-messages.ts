import { create } from '@bufbuild/protobuf';
import { type Timestamp, timestampDate, timestampFromMs } from '@bufbuild/protobuf/wkt';
import { type Key, KeySchema } from '../../protocol/proto/access.ts';
import type { ApiKey } from './api-keys.ts';
import type { AuditLogSubject } from './audit-log/entry.ts';

export function toKeyMessage(key: ApiKey): Key {
  const toTimestamp = (ms: number | null): Timestamp | undefined => (ms === null ? undefined : timestampFromMs(ms));
  return create(KeySchema, {
    id: key.id,
    name: key.name,
    role: key.role,
    scope: key.scope ?? '',
    createdAt: toTimestamp(key.created_at),
    expiresAt: toTimestamp(key.expires_at),
    revokedAt: toTimestamp(key.revoked_at),
    createdBy: key.created_by ?? '',
    lastUsedAt: toTimestamp(key.last_used_at),
  });
}

/** Describes a key for the audit log. Its id tells it apart from earlier and later keys of the same name. */
export function describeKeyForAudit({ id, name, role, scope, expiresAt }: Key): AuditLogSubject {
  const expiry = expiresAt ? `expires ${timestampDate(expiresAt).toISOString().slice(0, 16)}Z` : 'no expiry';
  const facts = [`role ${role}`, scope && `scope ${scope}`, expiry, `id ${id}`];
  return { target: name, detail: facts.filter(Boolean).join(', ') };
}
