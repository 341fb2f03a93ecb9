import { mappingType, optional, withDefault } from '../../../lib/yaml/collections.ts';
import { componentType, defineTag } from '../../../lib/yaml/components.ts';
import { stringType } from '../../../lib/yaml/scalars.ts';
import * as shared from './connections.ts';
import { checkRedisSettings, REDIS_USER_FIELDS } from './redis.ts';

/* The schema of log stream storages. In a description, "Kiln only" marks what BuildGrid's config does not have. */

export const streamStorageField = optional(
  componentType('log storage'),
  "Where log streams are stored. An instance's `!logstream` and `!bytestream` share one storage.",
);

export const LOG_STORAGE_TAGS = {
  'memory-logstream-storage': defineTag("Stores log streams in the server's memory.", { fields: {} }),
  'sql-logstream-storage': defineTag('Kiln only. Stores log streams in SQLite or PostgreSQL.', {
    fields: shared.SQL_USER_FIELDS,
  }),
  'redis-logstream-storage': defineTag('Kiln only. Stores log streams in Redis, for any number of replicas.', {
    fields: REDIS_USER_FIELDS,
    check: checkRedisSettings,
  }),
};

/** The keys for using another server's LogStream service. Its instance defaults to the empty name, not the caller's. */
export const logStreamClientType = mappingType({
  fields: { ...shared.REMOTE_FIELDS, instanceName: withDefault(stringType, '') },
});
