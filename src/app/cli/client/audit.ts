import type { AuditReport } from '../../../builds/audit/views.ts';
import { Builds } from '../../../protocol/proto/builds.ts';
import type { ClientFlags } from '../connection-options.ts';
import { formatTable, printResult } from '../output.ts';
import { withRemote } from './connection.ts';

export async function printAuditReport(flags: ClientFlags): Promise<void> {
  const response = await withRemote(flags, (remote) => remote.call(Builds.method.getAuditReport, {}));
  // The response holds the report as untyped JSON.
  const report = response.report as unknown as AuditReport;
  printResult(flags, report, formatReport(report));
}

function formatReport({ percent, audited, differing, findings }: AuditReport): string {
  const lines = [
    percent > 0
      ? `The audit samples ${percent}% of the cached actions.`
      : "The audit is off. Start the server with --audit 1%, or set audit in its config's builds section.",
  ];
  if (percent > 0 || audited > 0) {
    lines.push(
      `${audited} ${audited === 1 ? 'action' : 'actions'} ran again in the last 30 days, and ${differing} differed.`,
    );
  }
  if (findings.length === 0) return lines.join('\n');
  const rows = findings.map(({ target, mnemonic, difference, count, action }) => {
    const { kind, name, before, after } = difference;
    const what = kind === 'setting' ? `${name} ${after}, not ${before}` : name;
    return [target || '-', mnemonic || '-', what, String(count), action];
  });
  return [...lines, '', formatTable([['TARGET', 'MNEMONIC', 'DIFFERENCE', 'TIMES', 'LATEST ACTION'], ...rows])].join(
    '\n',
  );
}
