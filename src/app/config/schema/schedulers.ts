import {
  durationType,
  hideKeysFromReference,
  listType,
  mappingType,
  optional,
  type ReportProblem,
  required,
  withDefault,
} from '../../../lib/yaml/collections.ts';
import { componentType, defineTag } from '../../../lib/yaml/components.ts';
import { booleanType, integerType, stringType } from '../../../lib/yaml/scalars.ts';
import { actionCacheRef } from './action-caches.ts';
import * as shared from './connections.ts';
import { logStreamClientType } from './logs.ts';
import { storageRef } from './storages.ts';

/*
 * The schema of the scheduler tags. Kiln reads BuildGrid's config format, and "Kiln only" in a description marks what
 * BuildGrid does not have. A key that is `ignored` is accepted with a notice. One that is `unsupported` is an error
 * unless its value turns the feature off, and its reason completes the sentence "Kiln ...".
 */

/** With `orOne`, a single name may stand for a list of one. */
const nameListType = listType(stringType, { orOne: true });
const pairType = listType(stringType, { min: 2 });
const priorityPercentageField = optional(integerType(0, 100), 'Only 100 is supported: jobs always run by priority.');

export function checkPriorityPercentage(
  values: { priorityAssignmentPercentage?: number },
  report: ReportProblem,
): void {
  if ((values.priorityAssignmentPercentage ?? 100) === 100) return;
  report(
    'priority-assignment-percentage under 100 is not supported: Kiln always assigns jobs by priority',
    'priority-assignment-percentage',
  );
}

/** Gives several ignored or unsupported keys the same reason. */
function withReason(reason: string, ...keys: string[]): Record<string, string> {
  return Object.fromEntries(keys.map((key) => [key, reason]));
}

/** Older files set these keys on `!execution` and `!bots`, and newer ones on the scheduler. A service's value wins. */
export const SCHEDULING_FIELDS = {
  storage: optional(
    storageRef,
    'The storage that holds actions and their inputs. Either the service or its scheduler must set it.',
  ),
  actionCache: optional(actionCacheRef, 'The action cache to check and fill. Without one, every action runs.'),
  actionBrowserUrl: optional(stringType, "The URL of an action browser. Each response's message links to it."),
  maxExecutionTimeout: optional(durationType(), 'Sets the limit `action-timeout`.'),
  botSessionKeepaliveTimeout: optional(durationType(), 'Sets the limit `session-timeout`.'),
  propertyKeys: optional(
    nameListType,
    'With no `property-set`: the platform properties that a worker must match, besides `OSFamily` and `ISA`.',
  ),
  wildcardPropertyKeys: optional(
    nameListType,
    'With no `property-set`: the platform properties that an action may set, and a worker need not match.',
  ),
  discardUnwatchedJobs: optional(
    booleanType,
    "Whether any client's operation is cancelled when the client stops waiting for it. A build tool's always is.",
  ),
  priorityAssignmentPercentage: priorityPercentageField,
  // `hideKeysFromReference` keeps the generated docs from listing the keys of a `!remote-storage` a second time.
  logstream: optional(
    hideKeysFromReference(logStreamClientType),
    "Another server's LogStream service, given by the keys of a `!remote-storage`. The default is the instance's own.",
  ),
};
export const SCHEDULING_IGNORED = {
  'permissive-bot-session': 'bot sessions are in the database, so every replica accepts every bot',
};
export const SCHEDULING_UNSUPPORTED = {
  'metering-service-client': 'does not meter usage',
};

const NO_POLLING = 'Kiln assigns jobs on notifications instead of polling';
const AUTOMATIC_MAINTENANCE = 'Kiln schedules its own maintenance';

const QUEUE_FIELDS = {
  ...SCHEDULING_FIELDS,
  propertySet: optional(componentType('property set'), 'The rules for matching platform properties to workers.'),
  maxJobAttempts: optional(integerType(1), 'Sets the limit `attempts`.'),
  maxQueueSize: optional(integerType(1), 'Sets the limit `queue-length`.'),
  prunerJobMaxAge: optional(durationType(), 'Sets the limit `operation-retention`.'),
  queueTimeoutJobMaxAge: optional(durationType(), 'Sets the limit `queue-timeout`.'),
  queueTimeoutConfigs: withDefault(
    listType(componentType('queue timeout')),
    [],
    'Sets the limit `queue-timeout` by instance. The first entry that covers an instance applies.',
  ),
  instancePools: withDefault(
    listType(listType(stringType)),
    [],
    "Lists of instances that share their workers. The first instance's timeouts apply to its whole pool.",
  ),
  assigners: optional(listType(componentType('assigner')), 'Accepted for compatibility. It has no effect.'),
};
const QUEUE_IGNORED = {
  ...SCHEDULING_IGNORED,
  ...withReason(NO_POLLING, 'poll-interval', 'bot-poll-interval', 'job-assignment-interval'),
  ...withReason(
    AUTOMATIC_MAINTENANCE,
    'pruner-period',
    'pruner-max-delete-window',
    'queue-timeout-period',
    'queue-timeout-max-window',
    'execution-timer-interval',
    'session-expiry-timer-interval',
  ),
  ...withReason(
    'a worker is always filled to its capacity',
    'proactive-fetch-to-capacity',
    'proactive-fetch-full-queue',
  ),
  'bot-locality-hint-limit': 'Kiln works out locality from the actions themselves, and reads no hints',
  'eviction-cooldown-seconds': 'Kiln does not evict running jobs',
  'metering-throttle-action': 'Kiln does not meter usage',
};
const QUEUE_UNSUPPORTED = {
  ...SCHEDULING_UNSUPPORTED,
  metering: 'does not meter usage',
  'cohort-set': 'has no cohorts or quotas',
  ...withReason(
    'has one value per scheduler; give each of those instances its own scheduler',
    'instanced-browser-urls',
    'instanced-queue-size',
  ),
  ...withReason(
    'does not pin blobs through an asset service',
    'asset-client',
    'queued-action-retention-hours',
    'completed-action-retention-hours',
    'action-result-retention-hours',
  ),
};

const sqlScheduler = defineTag('Keeps the job queue in SQLite, or in PostgreSQL for any number of servers.', {
  fields: {
    ...shared.SQL_USER_FIELDS,
    sqlNotifier: optional(
      componentType('SQL connection'),
      "A direct connection for PostgreSQL's LISTEN. Set it if `sql` goes through a connection pooler.",
    ),
    ...QUEUE_FIELDS,
  },
  ignored: { ...QUEUE_IGNORED, ...shared.SQL_USER_IGNORED, type: 'connection-string selects the type of database' },
  unsupported: QUEUE_UNSUPPORTED,
  check: checkPriorityPercentage,
});
const memoryScheduler = defineTag('Keeps a temporary job queue, which is lost when the server stops.', {
  fields: QUEUE_FIELDS,
  ignored: QUEUE_IGNORED,
  unsupported: QUEUE_UNSUPPORTED,
  check: checkPriorityPercentage,
});

/** The `-data-store` tags are BuildGrid's older names for the same schedulers. */
export const SCHEDULER_TAGS = {
  'sql-scheduler': sqlScheduler,
  'sql-data-store': sqlScheduler,
  'memory-scheduler': memoryScheduler,
  'memory-data-store': memoryScheduler,
};

const NO_PREFERENCES = { 'preferred-property-keys': 'has only required properties, and no preferred ones' };
const wildcardKeysField = withDefault(
  nameListType,
  [],
  'The properties that an action may set, and a worker need not match.',
);
const propertyLabelType = mappingType({
  fields: {
    label: required(stringType, "The label's name."),
    properties: required(listType(pairType), "The label's properties, as `[key, value]` pairs."),
  },
});
const instancePropertySetType = mappingType({
  fields: {
    instances: required(nameListType, 'The instances that use this set.'),
    set: required(componentType('property set')),
  },
});

export const PROPERTY_SET_TAGS = {
  'dynamic-property-set': defineTag(
    'Allows only the listed platform properties. A scheduler with no property set behaves this way too.',
    {
      fields: {
        matchPropertyKeys: withDefault(
          nameListType,
          [],
          'The properties that a worker must match, besides `OSFamily` and `ISA`.',
        ),
        wildcardPropertyKeys: wildcardKeysField,
        uniquePropertyKeys: withDefault(
          nameListType,
          [],
          'The properties that may have only one value in an action, besides `OSFamily`.',
        ),
      },
      ignored: { 'label-key': 'metrics are not labelled by platform' },
      unsupported: NO_PREFERENCES,
    },
  ),
  'static-property-set': defineTag(
    "Gives each action the first label that includes all of the action's properties. Only a worker with all of that label's properties can run it.",
    {
      fields: { propertyLabels: required(listType(propertyLabelType)), wildcardPropertyKeys: wildcardKeysField },
      unsupported: { ...NO_PREFERENCES, 'exclusive-property-keys': 'lets any worker that matches a job run it' },
    },
  ),
  'instanced-property-set': defineTag('Chooses a property set by instance.', {
    fields: { sets: required(listType(instancePropertySetType)) },
  }),
  'open-property-set': defineTag('Kiln only. Allows any platform property, and a worker must match them all.', {
    fields: {},
  }),
};

const NO_ASSIGNERS = 'Kiln has no assigner threads, since workers claim jobs themselves';
const NO_EFFECT = 'Accepted for compatibility. It has no effect.';

export const TUNING_TAGS = {
  'queue-timeout-thread': defineTag("An entry in a scheduler's `queue-timeout-configs`.", {
    fields: {
      jobMaxAge: required(durationType(), 'How long an action may wait for a worker.'),
      instanceNames: optional(nameListType, 'The instances that this applies to. The default is all.'),
    },
    ignored: withReason(AUTOMATIC_MAINTENANCE, 'name', 'handling-period', 'max-handling-window'),
  }),
  'priority-age-assigner': defineTag('Accepted for compatibility. Kiln always assigns jobs by priority.', {
    fields: { priorityAssignmentPercentage: priorityPercentageField },
    ignored: {
      ...withReason(NO_ASSIGNERS, 'name', 'count', 'interval', 'failure-backoff', 'jitter-factor', 'busy-sleep-factor'),
      ...withReason(NO_ASSIGNERS, 'instance-names', 'bot-assignment-strategy', 'preemption-delay'),
    },
    check: checkPriorityPercentage,
  }),
  'assign-by-capacity': defineTag(NO_EFFECT, { fields: {}, ignored: withReason(NO_ASSIGNERS, 'sampling') }),
  'sampling-config': defineTag(NO_EFFECT, {
    fields: {},
    ignored: withReason(NO_ASSIGNERS, 'sample-size', 'max-attempts', 'weights'),
  }),
  'sampling-weights': defineTag(NO_EFFECT, {
    fields: {},
    ignored: withReason(NO_ASSIGNERS, 'priority', 'locality', 'capacity'),
  }),
};
