import {
  durationType,
  hideKeysFromReference,
  listType,
  mappingType,
  optional,
  required,
  withDefault,
} from '../../../lib/yaml/collections.ts';
import { componentType, defineTag } from '../../../lib/yaml/components.ts';
import { integerType, stringType } from '../../../lib/yaml/scalars.ts';
import { actionCacheRef } from './action-caches.ts';
import * as shared from './connections.ts';
import { logStreamClientType } from './logs.ts';
import { storageRef } from './storages.ts';

const nameListType = listType(stringType, { orOne: true });
const propertyKeysField = (doc: string): ReturnType<typeof withDefault<string[]>> =>
  withDefault(nameListType, [], doc, '');

const priorityPercentageField = optional(integerType(0, 100), 'Only 100 is supported.');
function checkPriorityPercentage(
  values: { priorityAssignmentPercentage?: number },
  report: (message: string, key?: string) => void,
): void {
  if ((values.priorityAssignmentPercentage ?? 100) === 100) return;
  report(
    'priority-assignment-percentage under 100 is not supported: Kiln always goes by priority',
    'priority-assignment-percentage',
  );
}

/** What older files give on `!execution` and `!bots`, and newer ones on the scheduler. The service's value wins. */
export const SCHEDULING_SHAPE = {
  fields: {
    storage: optional(
      storageRef,
      'Where actions and their inputs are. It is needed here or on the other of scheduler and service.',
    ),
    actionCache: optional(actionCacheRef, 'Without one, every action runs.'),
    actionBrowserUrl: optional(stringType, "A response's message links to the action there."),
    maxExecutionTimeout: optional(durationType(), 'The limit `action-timeout`.'),
    botSessionKeepaliveTimeout: optional(durationType(), 'The limit `session-timeout`.'),
    propertyKeys: optional(nameListType, 'Matched, besides `OSFamily` and `ISA`, if there is no `property-set`.'),
    wildcardPropertyKeys: optional(nameListType, 'Allowed and not matched, likewise.'),
    priorityAssignmentPercentage: priorityPercentageField,
    logstream: optional(
      hideKeysFromReference(logStreamClientType),
      "Another server's LogStream service, with the keys of a `!remote-storage`. Without it, the instance's own.",
    ),
  },
  inert: { 'permissive-bot-session': 'sessions are in the database, so any replica always takes any bot' },
  lacking: {
    'discard-unwatched-jobs': 'finishes a job whose client has gone, and caches its result',
    'metering-service-client': 'does not meter usage',
  },
  check: checkPriorityPercentage,
};

const BY_NOTIFICATION = 'work is handed over by notification';
const AUTOMATIC_MAINTENANCE = 'Kiln paces its own upkeep';
const withReason = (reason: string, ...keys: string[]): Record<string, string> =>
  Object.fromEntries(keys.map((key) => [key, reason]));

const QUEUE_FIELDS = {
  ...SCHEDULING_SHAPE.fields,
  propertySet: optional(componentType('property set')),
  maxJobAttempts: optional(integerType(1), 'The limit `attempts`.'),
  maxQueueSize: optional(integerType(1), 'The limit `queue-length`.'),
  prunerJobMaxAge: optional(durationType(), 'The limit `operation-retention`.'),
  queueTimeoutJobMaxAge: optional(durationType(), 'The limit `queue-timeout`.'),
  queueTimeoutConfigs: withDefault(listType(componentType('queue timeout')), [], 'The same, by instance.', ''),
  instancePools: withDefault(
    listType(listType(stringType)),
    [],
    "Lists of instances that share their workers. The first one's timeouts hold for them all.",
    '',
  ),
  assigners: optional(listType(componentType('assigner'))),
};
const QUEUE_SHAPE = {
  inert: {
    ...SCHEDULING_SHAPE.inert,
    ...withReason(BY_NOTIFICATION, 'poll-interval', 'bot-poll-interval', 'job-assignment-interval'),
    ...withReason(
      AUTOMATIC_MAINTENANCE,
      'pruner-period',
      'pruner-max-delete-window',
      'queue-timeout-period',
      'queue-timeout-max-window',
    ),
    ...withReason(AUTOMATIC_MAINTENANCE, 'execution-timer-interval', 'session-expiry-timer-interval'),
    ...withReason(
      'a worker is always filled to its capacity',
      'proactive-fetch-to-capacity',
      'proactive-fetch-full-queue',
    ),
    ...withReason(
      'Kiln does not place jobs by locality, or evict them',
      'bot-locality-hint-limit',
      'eviction-cooldown-seconds',
    ),
    'metering-throttle-action': 'Kiln does not meter usage',
  },
  lacking: {
    ...SCHEDULING_SHAPE.lacking,
    metering: 'does not meter usage',
    'cohort-set': 'has no cohorts or quotas',
    ...withReason(
      'has one value for a scheduler; give such instances a scheduler each',
      'instanced-browser-urls',
      'instanced-queue-size',
    ),
    ...withReason('does not pin blobs through an asset service', 'asset-client', 'queued-action-retention-hours'),
    ...withReason(
      'does not pin blobs through an asset service',
      'completed-action-retention-hours',
      'action-result-retention-hours',
    ),
  },
  check: checkPriorityPercentage,
};

const sqlScheduler = defineTag('A queue in SQLite, or in PostgreSQL for any number of servers.', {
  ...QUEUE_SHAPE,
  fields: {
    ...shared.SQL_USER_FIELDS,
    sqlNotifier: optional(componentType('SQL connection'), 'For LISTEN, if `sql` goes through a pooler.'),
    ...QUEUE_FIELDS,
  },
  inert: { ...QUEUE_SHAPE.inert, ...shared.SQL_USER_IGNORED, type: 'the connection-string says which database it is' },
});
const memoryScheduler = defineTag('A queue that ends with the server.', { ...QUEUE_SHAPE, fields: QUEUE_FIELDS });

export const SCHEDULER_TAGS = {
  'sql-scheduler': sqlScheduler,
  'sql-data-store': sqlScheduler,
  'memory-scheduler': memoryScheduler,
  'memory-data-store': memoryScheduler,
};

const NO_PREFERENCES = { 'preferred-property-keys': 'matches a property or does not' };
const pairType = listType(stringType, { min: 2 });

export const PROPERTY_SET_TAGS = {
  'dynamic-property-set': defineTag('Listed keys only, as when a scheduler has no property set.', {
    fields: {
      matchPropertyKeys: propertyKeysField('Matched, besides `OSFamily` and `ISA`.'),
      wildcardPropertyKeys: propertyKeysField('Allowed and not matched.'),
      uniquePropertyKeys: propertyKeysField('May have one value only, besides `OSFamily`.'),
    },
    inert: { 'label-key': 'metrics are not labelled by platform' },
    lacking: NO_PREFERENCES,
  }),
  'static-property-set': defineTag(
    "An action takes the first label that has all of its properties, and needs a worker with all of the label's.",
    {
      fields: {
        propertyLabels: required(
          listType(
            mappingType({
              fields: {
                label: required(stringType),
                properties: required(listType(pairType), 'Pairs of key and value.'),
              },
            }),
          ),
        ),
        wildcardPropertyKeys: propertyKeysField('Allowed and not matched.'),
      },
      lacking: { ...NO_PREFERENCES, 'exclusive-property-keys': 'lets any worker that fits a job run it' },
    },
  ),
  'instanced-property-set': defineTag('A property set for each instance.', {
    fields: {
      sets: required(
        listType(
          mappingType({ fields: { instances: required(nameListType), set: required(componentType('property set')) } }),
        ),
      ),
    },
  }),
  'open-property-set': defineTag("Kiln's own: any key is allowed, and every one is matched.", { fields: {} }),
};

const NO_ASSIGNERS = 'workers take jobs themselves';

export const TUNING_TAGS = {
  'queue-timeout-thread': defineTag('A queue timeout.', {
    fields: { jobMaxAge: required(durationType()), instanceNames: optional(nameListType, 'Without them, all.') },
    inert: withReason(AUTOMATIC_MAINTENANCE, 'name', 'handling-period', 'max-handling-window'),
  }),
  'priority-age-assigner': defineTag('Accepted: it is how Kiln always assigns.', {
    fields: { priorityAssignmentPercentage: priorityPercentageField },
    inert: {
      ...withReason(NO_ASSIGNERS, 'name', 'count', 'interval', 'failure-backoff', 'jitter-factor', 'busy-sleep-factor'),
      ...withReason(NO_ASSIGNERS, 'instance-names', 'bot-assignment-strategy', 'preemption-delay'),
    },
    check: checkPriorityPercentage,
  }),
  'assign-by-capacity': defineTag('Accepted.', { fields: {}, inert: withReason(NO_ASSIGNERS, 'sampling') }),
  'sampling-config': defineTag('Accepted.', {
    fields: {},
    inert: withReason(NO_ASSIGNERS, 'sample-size', 'max-attempts', 'weights'),
  }),
  'sampling-weights': defineTag('Accepted.', {
    fields: {},
    inert: withReason(NO_ASSIGNERS, 'priority', 'locality', 'capacity'),
  }),
};
