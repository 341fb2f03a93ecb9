import { mappingType, optional } from '../../../lib/yaml/collections.ts';
import { componentType } from '../../../lib/yaml/components.ts';
import { existingFileType } from '../../../lib/yaml/scalars.ts';
import { SQL_USER_FIELDS } from './connections.ts';

export const buildsSection = mappingType({
  fields: {
    ...SQL_USER_FIELDS,
    redis: optional(
      componentType('Redis connection'),
      'Holds the requests of running builds, which spares the database.',
    ),
    secretKey: optional(
      existingFileType,
      'A file of 32 or more random characters, which [secrets](workflows.md#secrets) are encrypted with. Beside a SQLite file, the server makes its own.',
    ),
  },
});
