import { mapping, optional } from '../../../lib/yaml/collections.ts';
import { part } from '../../../lib/yaml/parts.ts';
import { existingFile } from '../../../lib/yaml/scalars.ts';
import { SQL_USER_FIELDS } from './connections.ts';

export const builds = mapping({
  fields: {
    ...SQL_USER_FIELDS,
    redis: optional(part('Redis connection'), 'Holds the requests of running builds, which spares the database.'),
    secretKey: optional(
      existingFile,
      'A file of 32 or more random characters, which [secrets](workflows.md#secrets) are encrypted with. Beside a SQLite file, the server makes its own.',
    ),
  },
});
