import { mapping, optional } from '../yaml/collections.ts';
import { part } from '../yaml/parts.ts';
import { SQL_USER_FIELDS } from './connections.ts';

export const builds = mapping({
  fields: {
    ...SQL_USER_FIELDS,
    redis: optional(part('Redis connection'), 'Holds the requests of running builds, which spares the database.'),
  },
});
