import { parsePercent } from '../../../lib/units.ts';
import { mappingType, optional } from '../../../lib/yaml/collections.ts';
import { componentType } from '../../../lib/yaml/components.ts';
import { existingFileType, quantityType } from '../../../lib/yaml/scalars.ts';
import { SQL_USER_FIELDS } from './connections.ts';

/** The schema of a config's `builds` section, which says where build events, CI runs and workflows are stored. */
export const buildsSection = mappingType({
  fields: {
    // These are the keys that choose a database: `sql`, or a connection's own keys such as `connection-string`.
    ...SQL_USER_FIELDS,
    redis: optional(
      componentType('Redis connection'),
      'Holds the record of the cache requests that running builds make, to take load off the database.',
    ),
    audit: optional(
      quantityType('a percentage', parsePercent),
      'The share of cached actions, such as `1%`, that the [audit](misses.md#the-audit) runs again on idle workers. It is off by default.',
    ),
    secretKey: optional(
      existingFileType,
      'A file of 32 or more random characters, used to encrypt [secrets](workflows.md#secrets). With SQLite, the default is a key that the server creates beside the database.',
    ),
  },
});
