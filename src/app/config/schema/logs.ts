import { defaulted, mapping, optional } from '../../../lib/yaml/collections.ts';
import { part, tag } from '../../../lib/yaml/parts.ts';
import { text } from '../../../lib/yaml/scalars.ts';
import * as shared from './connections.ts';

export const streamStorage = optional(part('log storage'), "An instance's `!logstream` and `!bytestream` share it.");

export const LOG_STORAGE_TAGS = {
  'memory-logstream-storage': tag("Log streams in the server's memory.", { fields: {} }),
  'sql-logstream-storage': tag("Kiln's own: log streams in a SQLite file, or in PostgreSQL.", {
    fields: shared.SQL_USER_FIELDS,
  }),
  'redis-logstream-storage': tag("Kiln's own: log streams in Redis, for any number of replicas.", {
    fields: shared.REDIS_USER_FIELDS,
  }),
};

export const logStreamClient = mapping({
  fields: { ...shared.REMOTE_FIELDS, instanceName: defaulted(text, '') },
});
