import { expect, test } from 'vitest';
import { parseTestReport } from '../../../src/builds/tests/report-parser.ts';
import { sliceBytes } from '../../../src/lib/bytes.ts';
import { Masker } from '../../../src/lib/crypto/masking.ts';

async function parse(xml, chunkSize = 61) {
  const cases = [];
  const report = await parseTestReport(sliceBytes(Buffer.from(xml), chunkSize), ({ getMessage, ...found }) => {
    cases.push({ ...found, ...getMessage() });
    return true;
  });
  return { ...report, cases };
}

const failing = (failure) => `<testsuite><testcase name="a">${failure}</testcase><testcase name="b"/></testsuite>`;
const TOKEN = `ghp_${'a1B2'.repeat(9)}`;

test("googletest's report", async () => {
  const { cases, problem } = await parse(`<?xml version="1.0" encoding="UTF-8"?>
    <testsuites name="AllTests"><testsuite name="Sum">
      <testcase name="Adds" status="run" result="completed" time="0.012" classname="Sum" />
      <testcase name="Carries" status="run" result="completed" time="0." classname="Sum">
        <failure message="sum.cc:4&#x0A;Value of: a &lt; b" type=""><![CDATA[sum.cc:4\nValue of: a < b]]></failure>
        <failure message="sum.cc:5&#x0A;Failed" type=""><![CDATA[sum.cc:5\nFailed]]></failure>
      </testcase>
      <testcase name="Wide" status="run" result="skipped" classname="Sum"><skipped message="no AVX"/></testcase>
      <testcase name="DISABLED_Old" status="notrun" result="suppressed" classname="Sum" />
    </testsuite></testsuites>`);
  expect(problem).toBeUndefined();
  expect(cases).toMatchObject([
    { suite: 'Sum', name: 'Adds', status: 'passed', durationMs: 12 },
    { status: 'failed', summary: 'sum.cc:4 Value of: a < b', detail: 'sum.cc:4\nValue of: a < b\n\nsum.cc:5\nFailed' },
    { status: 'skipped', summary: 'no AVX' },
    { status: 'disabled' },
  ]);
});

test("JUnit's nested suites and failed set-up, pytest's error after a skip, and Go's output", async () => {
  const { cases } = await parse(`<testsuites><testsuite name="outer"><testsuite name="inner">
      <testcase name="größe" time="1,234.5"><system-out>FAILED</system-out></testcase>
      <error type="java.lang.IllegalStateException">at Db.open</error></testsuite>
    <testcase classname="t.api" name="test_x[1]" time="NaN"><skipped message="later"/><error message="in teardown">E boom</error></testcase>
    <testcase name="TestGo"><failure message="Failed" type="">=== RUN   TestGo\n    go_test.go:9: got 1, want 2\n--- FAIL: TestGo (0.00s)</failure></testcase>
    </testsuite></testsuites>`);
  expect(cases).toMatchObject([
    { suite: 'outer / inner', name: 'größe', status: 'passed', durationMs: 1_234_500 },
    { name: '(outside any case)', status: 'failed', detail: 'java.lang.IllegalStateException\n\nat Db.open' },
    { suite: 't.api', status: 'failed', durationMs: 0, detail: 'in teardown\n\nE boom' },
    { suite: 'outer', status: 'failed', summary: 'go_test.go:9: got 1, want 2' },
  ]);
});

test('the path of deeply nested suites is cut, and ends with its suite', async () => {
  const nested = `${`<testsuite name="${'n'.repeat(300)}">`.repeat(90)}<testcase name="a"/>${'</testsuite>'.repeat(90)}`;
  const { cases } = await parse(`<testsuite name="top">${nested}<testcase name="b"/></testsuite>`, 1e6);
  expect(cases.map(({ suite }) => suite)).toEqual([`top / ${'n'.repeat(300)} / ${'n'.repeat(191)}…`, 'top']);
});

test("Bazel's fallback is recognized", async () => {
  const report = await parse(`<testsuites><testsuite name="t/x"><testcase name="t/x" status="run" time="1">
    <error message="exited with error code 1"></error></testcase><system-out>
    Generated test.log (if the file is not UTF-8, then this may be unreadable):
    <![CDATA[log]]></system-out></testsuite></testsuites>`);
  expect(report).toMatchObject({ isFallback: true, cases: [{ summary: 'exited with error code 1' }] });
});

test('a declared entity is not expanded', async () => {
  const doctype = '<!DOCTYPE t [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;"><!ENTITY c SYSTEM "other.txt">]>';
  const { cases } = await parse(doctype + failing('<failure>&b; &c; &constructor; &amp;</failure>'));
  expect(cases[0].detail).toBe('&b; &c; &constructor; &');
});

test('invalid characters and huge messages spoil nothing else', async () => {
  const invalid = Buffer.from(failing('<failure>\0 \xff &#1; a & b</failure>'), 'latin1');
  expect((await parse(invalid)).cases).toMatchObject([{ detail: '\ufffd \ufffd &#1; a & b' }, { name: 'b' }]);
  const huge = await parse(
    failing(`<failure message="${'x '.repeat(150_000)}">${'y '.repeat(150_000)}</failure>`),
    1e6,
  );
  expect(huge.problem).toBeUndefined();
  expect(huge.cases.map(({ detail }) => detail?.length)).toEqual([8001, undefined]);
  expect((await parse(Buffer.from(`\ufeff${failing('')}`, 'utf16le'), 64)).cases).toHaveLength(2);
});

test.each([
  ['', 'it holds no XML', 0],
  ['Segmentation fault', 'non-whitespace before first tag', 0],
  ['<html></html>', 'it starts with <html>', 0],
  ['<testsuite>\n<testcase name="a"/>\n<testcase name="b">', 'it ends inside <testcase>, at line 3', 1],
  ['<testsuite><testcase name="a"/></other>', 'unexpected close tag', 1],
  ['<testsuite>'.repeat(101), 'nested over 100 deep', 0],
  [`<testsuite ${Array.from({ length: 201 }, (_, index) => `a${index}=""`).join(' ')}/>`, 'over 200 attributes', 0],
  [`<testsuite>${Array.from({ length: 1000 }, (_, index) => `<a${index}/>`).join('')}`, 'different element names', 0],
])('a malformed report says why, and keeps the cases before the fault (%#)', async (xml, problem, count) => {
  const report = await parse(xml);
  expect(report.problem).toContain(problem);
  expect(report.cases).toHaveLength(count);
});

test.each(['', '\x1b[32m', '&#27;[32m', '#x1B[32m', '\ufffd[32m', '[32m'])(
  'a token after %j is redacted',
  async (code) => {
    const xml = `<testsuite><testcase name="a[${TOKEN}]"><failure message="sent ${code}${TOKEN}">rate(x[30m])</failure></testcase></testsuite>`;
    expect((await parse(xml)).cases).toMatchObject([
      { name: 'a[<REDACTED>]', summary: 'sent <REDACTED>', detail: 'sent <REDACTED>\n\nrate(x[30m])' },
    ]);
  },
);

test('a quoted colour code is kept, and a token after it is not', async () => {
  const { cases } = await parse(failing(`<failure>'\\x1b[32m${TOKEN}' != ''</failure>`));
  expect(cases[0].detail).toMatch(/^'\\x1b\[32m(?:ghp_)?<REDACTED>' != ''$/);
});

test("a run's secret is found in the forms that a report gives it, so that its upload is refused", () => {
  const masker = new Masker([`p<a>&"s's`]);
  for (const quotes of [`"s's`, `&quot;s's`, '&quot;s&apos;s', '&#34;s&#39;s'])
    expect(masker.scan(Buffer.from(`<failure>p&lt;a&gt;&amp;${quotes}</failure>`)).hasSecret).toBe(true);
});
