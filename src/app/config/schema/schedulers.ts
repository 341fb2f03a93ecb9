import { defaulted, duration, list, mapping, optional, required, unlisted } from '../../../lib/yaml/collections.ts';
import { part, tag } from '../../../lib/yaml/parts.ts';
import { integer, text } from '../../../lib/yaml/scalars.ts';
import { actionCache } from './action-caches.ts';
import * as shared from './connections.ts';
import { logStreamClient } from './logs.ts';
import { storage } from './storages.ts';

const names = list(text, { orOne: true });
const keys = (doc: string): ReturnType<typeof defaulted<string[]>> => defaulted(names, [], doc, '');

const priorityShare = optional(integer(0, 100), 'Only 100 is supported.');
function checkPriorityShare(
  values: { priorityAssignmentPercentage?: number },
  complain: (message: string, key?: string) => void,
): void {
  if ((values.priorityAssignmentPercentage ?? 100) === 100) return;
  complain(
    'priority-assignment-percentage under 100 is not supported: Kiln always goes by priority',
    'priority-assignment-percentage',
  );
}

/** What older files give on `!execution` and `!bots`, and newer ones on the scheduler. The service's value wins. */
export const SCHEDULING = {
  fields: {
    storage: optional(
      storage,
      'Where actions and their inputs are. It is needed here or on the other of scheduler and service.',
    ),
    actionCache: optional(actionCache, 'Without one, every action runs.'),
    actionBrowserUrl: optional(text, "A response's message links to the action there."),
    maxExecutionTimeout: optional(duration(), 'The limit `action-timeout`.'),
    botSessionKeepaliveTimeout: optional(duration(), 'The limit `session-timeout`.'),
    propertyKeys: optional(names, 'Matched, besides `OSFamily` and `ISA`, if there is no `property-set`.'),
    wildcardPropertyKeys: optional(names, 'Allowed and not matched, likewise.'),
    priorityAssignmentPercentage: priorityShare,
    logstream: optional(
      unlisted(logStreamClient),
      "Another server's LogStream service, with the keys of a `!remote-storage`. Without it, the instance's own.",
    ),
  },
  inert: { 'permissive-bot-session': 'sessions are in the database, so any replica always takes any bot' },
  lacking: {
    'discard-unwatched-jobs': 'finishes a job whose client has gone, and caches its result',
    'metering-service-client': 'does not meter usage',
  },
  check: checkPriorityShare,
};

const BY_NOTIFICATION = 'work is handed over by notification';
const OWN_PACE = 'Kiln paces its own upkeep';
const inert = (why: string, ...keys: string[]): Record<string, string> =>
  Object.fromEntries(keys.map((key) => [key, why]));

const QUEUE_FIELDS = {
  ...SCHEDULING.fields,
  propertySet: optional(part('property set')),
  maxJobAttempts: optional(integer(1), 'The limit `attempts`.'),
  maxQueueSize: optional(integer(1), 'The limit `queue-length`.'),
  prunerJobMaxAge: optional(duration(), 'The limit `operation-retention`.'),
  queueTimeoutJobMaxAge: optional(duration(), 'The limit `queue-timeout`.'),
  queueTimeoutConfigs: defaulted(list(part('queue timeout')), [], 'The same, by instance.', ''),
  instancePools: defaulted(
    list(list(text)),
    [],
    "Lists of instances that share their workers. The first one's timeouts hold for them all.",
    '',
  ),
  assigners: optional(list(part('assigner'))),
};
const QUEUE = {
  inert: {
    ...SCHEDULING.inert,
    ...inert(BY_NOTIFICATION, 'poll-interval', 'bot-poll-interval', 'job-assignment-interval'),
    ...inert(OWN_PACE, 'pruner-period', 'pruner-max-delete-window', 'queue-timeout-period', 'queue-timeout-max-window'),
    ...inert(OWN_PACE, 'execution-timer-interval', 'session-expiry-timer-interval'),
    ...inert('a worker is always filled to its capacity', 'proactive-fetch-to-capacity', 'proactive-fetch-full-queue'),
    ...inert(
      'Kiln does not place jobs by locality, or evict them',
      'bot-locality-hint-limit',
      'eviction-cooldown-seconds',
    ),
    'metering-throttle-action': 'Kiln does not meter usage',
  },
  lacking: {
    ...SCHEDULING.lacking,
    metering: 'does not meter usage',
    'cohort-set': 'has no cohorts or quotas',
    ...inert(
      'has one value for a scheduler; give such instances a scheduler each',
      'instanced-browser-urls',
      'instanced-queue-size',
    ),
    ...inert('does not pin blobs through an asset service', 'asset-client', 'queued-action-retention-hours'),
    ...inert(
      'does not pin blobs through an asset service',
      'completed-action-retention-hours',
      'action-result-retention-hours',
    ),
  },
  check: checkPriorityShare,
};

const sqlScheduler = tag('A queue in SQLite, or in PostgreSQL for any number of servers.', {
  ...QUEUE,
  fields: {
    ...shared.SQL_USER_FIELDS,
    sqlNotifier: optional(part('SQL connection'), 'For LISTEN, if `sql` goes through a pooler.'),
    ...QUEUE_FIELDS,
  },
  inert: { ...QUEUE.inert, ...shared.SQL_USER_INERT, type: 'the connection-string says which database it is' },
});
const memoryScheduler = tag('A queue that ends with the server.', { ...QUEUE, fields: QUEUE_FIELDS });

export const SCHEDULER_TAGS = {
  'sql-scheduler': sqlScheduler,
  'sql-data-store': sqlScheduler,
  'memory-scheduler': memoryScheduler,
  'memory-data-store': memoryScheduler,
};

const NO_PREFERENCES = { 'preferred-property-keys': 'matches a property or does not' };
const pair = list(text, { min: 2 });

export const PROPERTY_SET_TAGS = {
  'dynamic-property-set': tag('Listed keys only, as when a scheduler has no property set.', {
    fields: {
      matchPropertyKeys: keys('Matched, besides `OSFamily` and `ISA`.'),
      wildcardPropertyKeys: keys('Allowed and not matched.'),
      uniquePropertyKeys: keys('May have one value only, besides `OSFamily`.'),
    },
    inert: { 'label-key': 'metrics are not labelled by platform' },
    lacking: NO_PREFERENCES,
  }),
  'static-property-set': tag(
    "An action takes the first label that has all of its properties, and needs a worker with all of the label's.",
    {
      fields: {
        propertyLabels: required(
          list(
            mapping({ fields: { label: required(text), properties: required(list(pair), 'Pairs of key and value.') } }),
          ),
        ),
        wildcardPropertyKeys: keys('Allowed and not matched.'),
      },
      lacking: { ...NO_PREFERENCES, 'exclusive-property-keys': 'lets any worker that fits a job run it' },
    },
  ),
  'instanced-property-set': tag('A property set for each instance.', {
    fields: {
      sets: required(list(mapping({ fields: { instances: required(names), set: required(part('property set')) } }))),
    },
  }),
  'open-property-set': tag("Kiln's own: any key is allowed, and every one is matched.", { fields: {} }),
};

const NO_ASSIGNERS = 'workers take jobs themselves';

export const TUNING_TAGS = {
  'queue-timeout-thread': tag('A queue timeout.', {
    fields: { jobMaxAge: required(duration()), instanceNames: optional(names, 'Without them, all.') },
    inert: inert(OWN_PACE, 'name', 'handling-period', 'max-handling-window'),
  }),
  'priority-age-assigner': tag('Accepted: it is how Kiln always assigns.', {
    fields: { priorityAssignmentPercentage: priorityShare },
    inert: {
      ...inert(NO_ASSIGNERS, 'name', 'count', 'interval', 'failure-backoff', 'jitter-factor', 'busy-sleep-factor'),
      ...inert(NO_ASSIGNERS, 'instance-names', 'bot-assignment-strategy', 'preemption-delay'),
    },
    check: checkPriorityShare,
  }),
  'assign-by-capacity': tag('Accepted.', { fields: {}, inert: inert(NO_ASSIGNERS, 'sampling') }),
  'sampling-config': tag('Accepted.', {
    fields: {},
    inert: inert(NO_ASSIGNERS, 'sample-size', 'max-attempts', 'weights'),
  }),
  'sampling-weights': tag('Accepted.', { fields: {}, inert: inert(NO_ASSIGNERS, 'priority', 'locality', 'capacity') }),
};
