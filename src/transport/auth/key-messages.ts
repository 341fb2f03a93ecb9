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
export function describeKeyForAudit(
  key: Pick<Key, 'id' | 'name' | 'role' | 'scope'> & { expiresAt?: Timestamp | number },
): AuditLogSubject {
  const { id, name, role, scope, expiresAt } = key;
  const expiry = typeof expiresAt === 'number' ? new Date(expiresAt) : expiresAt && timestampDate(expiresAt);
  const facts = [
    `role ${role}`,
    scope && `scope ${scope}`,
    expiry ? `expires ${expiry.toISOString().slice(0, 10)}` : 'no expiry',
    `id ${id}`,
  ];
  return { target: name, detail: facts.filter(Boolean).join(', ') };
}
