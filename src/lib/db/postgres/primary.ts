import pg from 'pg';
import { errorMessage } from '../../errors.ts';
import { SECOND } from '../../units.ts';
import type { DatabaseLog } from '../database.ts';
import { PostgresNode, REPLACED_PROBLEM } from './node.ts';
import { type HostAnswer, HostSurvey, isWritableHost, READ_ONLY_PROBLEM, type WritableHost } from './survey.ts';
import { parsePostgresUrl } from './url.ts';

const WATCH_INTERVAL = SECOND / 2;
/** Only a new connection can show that an address leads elsewhere while the old server still answers. */
const SURVEY_INTERVAL = 10 * SECOND;
/** Statements that all go unanswered for this long bring the next survey forward. */
const SUSPICIOUS_SILENCE = 2 * SECOND;
/** One unanswered survey is not enough to give up on a server, because this process may have been the one to stall. */
const MAX_UNANSWERED_SURVEYS = 2;

/** Finds the primary among the hosts of a URL, and watches for a failover while it has connections. */
export class PostgresPrimary implements Disposable {
  readonly #survey: HostSurvey;
  readonly #log: DatabaseLog;
  readonly #watch = setInterval(() => void this.#checkIfDue(), WATCH_INTERVAL).unref();
  #node: PostgresNode | undefined;
  #finding: Promise<PostgresNode> | undefined;
  #isChecking = false;
  #isClosed = false;
  #surveyedAt = 0;
  #unansweredSurveys = 0;
  #failoverCount = 0;

  constructor(url: string, baseConfig: pg.ClientConfig, log: DatabaseLog) {
    this.#survey = new HostSurvey(parsePostgresUrl(url), baseConfig);
    this.#log = log;
  }

  /** The node that was last found, which may have been lost since. It is set once `withPrimary` has called back. */
  get latest(): PostgresNode {
    return this.#node as PostgresNode;
  }

  get failoverCount(): number {
    return this.#failoverCount;
  }

  /**
   * Opens or takes a connection with `connect`, once the primary is known. If that shows the primary to be gone, it
   * looks for the next and tries once more.
   */
  async withPrimary<T>(connect: (node: PostgresNode) => Promise<T>): Promise<T> {
    const node = await this.#find();
    try {
      return await connect(node);
    } catch (error) {
      // Connections that work are not given up because another could not be made.
      if (!node.hasConnections) node.lose(errorMessage(error));
      if (!node.isLost) throw error;
      return connect(await this.#find());
    }
  }

  [Symbol.dispose](): void {
    this.#isClosed = true;
    clearInterval(this.#watch);
    this.#survey[Symbol.dispose]();
    this.#node?.close();
  }

  /**
   * Callers share one survey, so an outage costs the hosts one connection at a time. A node without connections is not
   * watched, so after a while it must be found again.
   */
  #find(): PostgresNode | Promise<PostgresNode> {
    if (this.#isClosed) throw new Error('the connection was closed');
    const node = this.#node;
    const isTrusted = node?.hasConnections || performance.now() - this.#surveyedAt < SURVEY_INTERVAL;
    if (node && !node.isLost && isTrusted) return node;
    this.#finding ??= this.#survey.run(node?.host.timeline).then((answers) => {
      this.#finding = undefined;
      const host = pickPrimary(answers);
      if (!host || this.#isClosed) throw describeFailures(answers);
      const known = this.#node;
      if (!known || known.isLost || known.host.identity !== host.identity) {
        known?.lose(`the primary is now another server, at ${host.name}`);
        return this.#use(host);
      }
      known.host = host;
      this.#surveyedAt = performance.now();
      return known;
    });
    return this.#finding;
  }

  #use(host: WritableHost): PostgresNode {
    if (this.#node) this.#log.info(`using the PostgreSQL primary at ${host.name}`);
    if (this.#node && this.#node.host.identity !== host.identity) this.#failoverCount++;
    this.#surveyedAt = performance.now();
    this.#unansweredSurveys = 0;
    this.#node = new PostgresNode(host, (problem) =>
      this.#log.warn(`lost the PostgreSQL primary at ${host.name}; looking for it again: ${problem}`),
    );
    return this.#node;
  }

  async #checkIfDue(): Promise<void> {
    const node = this.#node;
    if (!node?.hasConnections || node.isLost || this.#isChecking) return;
    const interval = node.silentMs > SUSPICIOUS_SILENCE ? SUSPICIOUS_SILENCE : SURVEY_INTERVAL;
    if (performance.now() - this.#surveyedAt < interval) return;
    this.#isChecking = true;
    this.#surveyedAt = performance.now();
    const { answerCount } = node;
    const answers = await this.#survey.run(node.host.timeline);
    this.#isChecking = false;
    if (!node.isLost) this.#judge(node, answers, node.answerCount > answerCount);
  }

  #judge(node: PostgresNode, answers: readonly HostAnswer[], hasAnsweredStatements: boolean): void {
    const best = pickPrimary(answers);
    const own = answers.find((answer) => answer?.name === node.host.name);
    // A refusal, such as for too many connections, still shows that the server is alive.
    const isAlive = hasAnsweredStatements || isWritableHost(own) || own?.error instanceof pg.DatabaseError;
    this.#unansweredSurveys = isAlive ? 0 : this.#unansweredSurveys + 1;
    if (best && best.name !== node.host.name && best.timeline > node.host.timeline) {
      node.lose(`${best.name} has been promoted`);
      this.#use(best);
    } else if (isWritableHost(own)) {
      if (own.identity === node.host.identity) node.host = own;
      else node.lose(REPLACED_PROBLEM);
    } else if (own?.isReadOnly) {
      node.lose(READ_ONLY_PROBLEM);
    } else if (this.#unansweredSurveys >= MAX_UNANSWERED_SURVEYS && node.silentMs > SUSPICIOUS_SILENCE) {
      node.lose('it has stopped answering');
    }
  }
}

/** If an old primary is still up beside the new one, the timeline tells them apart. Otherwise the URL's order decides. */
function pickPrimary(answers: readonly HostAnswer[]): WritableHost | undefined {
  return answers.filter(isWritableHost).toSorted((a, b) => b.timeline - a.timeline)[0];
}

function describeFailures(answers: readonly HostAnswer[]): unknown {
  const failures = answers.flatMap((answer) => (answer && !isWritableHost(answer) ? [answer] : []));
  if (answers.length === 1 && failures[0]) return failures[0].error;
  const problems = failures.map(({ name, error }) => `${name}: ${errorMessage(error)}`);
  return new Error(`no host is a usable primary (${problems.join('; ')})`);
}
