import { create } from '@bufbuild/protobuf';
import { type Timestamp, timestampFromMs } from '@bufbuild/protobuf/wkt';
import { type Key, KeySchema } from '../../protocol/proto/access.ts';
import type { ApiKey } from './api-keys.ts';

export function toKeyMessage({ id, name, role, scope, created_at, expires_at, revoked_at }: ApiKey): Key {
  const toTimestamp = (ms: number | null): Timestamp | undefined => (ms === null ? undefined : timestampFromMs(ms));
  return create(KeySchema, {
    id,
    name,
    role,
    scope: scope ?? '',
    createdAt: toTimestamp(created_at),
    expiresAt: toTimestamp(expires_at),
    revokedAt: toTimestamp(revoked_at),
  });
}
