/*
 * The job store holds every query and transaction of one pool, which is a job queue with its workers. It runs in the
 * database thread, where it never waits for anything but the database. The rest of the scheduler runs on the serving
 * thread, and calls it through a proxy.
 */

import type { StoreHost } from '../../../lib/db/thread/hosted-store.ts';
import { WarmWorkers } from '../affinity.ts';
import type { ExecutionTables } from '../tables.ts';
import { expireWatchers, recordStreams, renewWatcher } from './abandonment.ts';
import { cancelAuditJobs, isJobInTheWay, isPoolIdle, submitJobIfIdle } from './audit-jobs.ts';
import { abandonBuild, cancelOperations, cancelWaiting, countWaiting } from './cancellation.ts';
import { readWantedSlots } from './demand.ts';
import type { JobStoreDeps, JobStoreSettings, JobStoreTx } from './deps.ts';
import { drainWorker, undrainWorker } from './drains.ts';
import type { JobEvent } from './events.ts';
import { expireOverdue, extendDeadlinesAfterDowntime } from './expiry.ts';
import { findOperation } from './find-operation.ts';
import { failUnfitJobs, listUnfitPlatforms, shrinkJobs } from './fixed-fleet.ts';
import { announceLeases, completeLease, findJob, releaseOffers } from './jobs.ts';
import { reportLeases } from './lease-reports.ts';
import { listOperations } from './list-operations.ts';
import { listOpenOperations } from './open-operations.ts';
import { deleteOperation, loadOperations } from './operations.ts';
import { getPoolOverview } from './overview.ts';
import { PassedJobs } from './passed-jobs.ts';
import { pollForLeases } from './poll.ts';
import { pruneFinishedJobs } from './pruning.ts';
import { recordHit, submitJob } from './queue.ts';
import { QueueLength } from './queue-length.ts';
import { closeBotSession, isBotAvailable, openBotSession } from './sessions.ts';
import { pruneLearnedSizes } from './size-history.ts';
import { describeMismatches, readPoolStats } from './stats.ts';
import { listWorkers } from './workers.ts';

export type JobStore = ReturnType<typeof createJobStore>;

/** The database thread calls this. The return type is inferred, so that each method is declared only once. */
export function createJobStore({ db, clock, emit }: StoreHost<ExecutionTables, JobEvent>, settings: JobStoreSettings) {
  const deps: JobStoreDeps = {
    ...settings,
    db,
    clock,
    queueLength: new QueueLength(settings.pool, settings.limits.queueLength),
    warmWorkers: new WarmWorkers(clock),
    passedJobs: new PassedJobs(),
    report: (tx, event) => tx.afterCommit(() => emit(event)),
  };
  type InTransaction<Args extends unknown[], Result> = (
    deps: JobStoreDeps,
    tx: JobStoreTx,
    ...args: Args
  ) => Promise<Result>;
  const bind =
    <Args extends unknown[], Result>(work: (deps: JobStoreDeps, ...args: Args) => Promise<Result>) =>
    (...args: Args) =>
      work(deps, ...args);
  const synced =
    <Args extends unknown[], Result>(work: InTransaction<Args, Result>) =>
    (...args: Args) =>
      db.transaction((tx) => work(deps, tx, ...args));
  const unsynced =
    <Args extends unknown[], Result>(work: InTransaction<Args, Result>) =>
    (...args: Args) =>
      db.transaction((tx) => work(deps, tx, ...args), { sync: false });

  return {
    // Each of these is on disk when it returns, because its caller is then told that it has happened.
    submitJob: synced(submitJob),
    completeLease: synced(completeLease),
    cancelOperations: synced(cancelOperations),
    deleteOperation: synced(deleteOperation),
    openBotSession: synced(openBotSession),
    drainWorker: synced(drainWorker),
    undrainWorker: synced(undrainWorker),
    extendDeadlinesAfterDowntime: synced(extendDeadlinesAfterDowntime),

    // A power cut may undo these without harm. A hit is still in the action cache. A job whose lease is forgotten is
    // queued again, and that lease is cancelled when its worker reports it. Whatever expired expires again.
    submitJobIfIdle: unsynced(submitJobIfIdle),
    cancelAuditJobs: unsynced(cancelAuditJobs),
    recordHit: unsynced(recordHit),
    reportLeases: unsynced(reportLeases),
    pollForLeases: unsynced(pollForLeases),
    announceLeases: unsynced(announceLeases),
    closeBotSession: unsynced(closeBotSession),
    releaseOffers: unsynced(releaseOffers),
    recordStreams: unsynced(recordStreams),
    renewWatcher: unsynced(renewWatcher),
    expireOverdue: unsynced(expireOverdue),
    shrinkJobs: unsynced(shrinkJobs),
    failUnfitJobs: unsynced(failUnfitJobs),
    pruneLearnedSizes: unsynced(pruneLearnedSizes),

    // These make a series of small transactions.
    cancelWaiting: bind(cancelWaiting),
    abandonBuild: bind(abandonBuild),
    expireWatchers: bind(expireWatchers),
    pruneFinishedJobs: bind(pruneFinishedJobs),

    // These only read.
    loadOperations: bind(loadOperations),
    findOperation: bind(findOperation),
    listOperations: bind(listOperations),
    listOpenOperations: bind(listOpenOperations),
    findJob: bind(findJob),
    isBotAvailable: bind(isBotAvailable),
    isPoolIdle: bind(isPoolIdle),
    isJobInTheWay: bind(isJobInTheWay),
    listWorkers: bind(listWorkers),
    countWaiting: bind(countWaiting),
    getPoolOverview: bind(getPoolOverview),
    readPoolStats: bind(readPoolStats),
    readWantedSlots: bind(readWantedSlots),
    describeMismatches: bind(describeMismatches),
    listUnfitPlatforms: bind(listUnfitPlatforms),
  };
}
