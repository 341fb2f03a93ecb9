import { mappingType, optional } from '../../../lib/yaml/collections.ts';
import { componentType } from '../../../lib/yaml/components.ts';
import { existingFileType } from '../../../lib/yaml/scalars.ts';
import { SQL_USER_FIELDS } from './connections.ts';

export const buildsSection = mappingType({
  fields: {
    ...SQL_USER_FIELDS,
    redis: optional(
      componentType('Redis connection'),
      'Holds the cache requests of running builds, to take load off the database.',
    ),
    secretKey: optional(
      existingFileType,
      'A file of 32 or more random characters, used to encrypt [secrets](workflows.md#secrets). With SQLite, the default is a key that the server creates beside the database.',
    ),
  },
});
