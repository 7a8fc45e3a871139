import { once } from 'node:events';
import { createInterface } from 'node:readline';
import type { Argv } from 'yargs';
import { describeError } from '../../base/errors.ts';
import { isRecord, parseJson } from '../../base/json.ts';
import { bytesToText, printable } from '../../http/escape.ts';
import { parseTailFilter } from '../../observe/tail.ts';
import { repeatable, toggle, type Values, valueFlag, withFlags } from '../flags.ts';
import { parseServerUrl, UsageError } from '../values.ts';

const TAIL_FLAGS = {
  url: valueFlag('Only paths that match this glob'),
  status: repeatable('Only this status or class, such as 404 or 5xx'),
  outcome: repeatable('Only this outcome: hit, miss, none, blocked or purge'),
  json: toggle('Print one JSON object a line'),
} as const;

function formatLine(line: string): string {
  const entry = parseJson(line);
  if (!isRecord(entry)) return printable(line);
  if ('dropped' in entry) return `(${entry.dropped} more came too fast to be shown)`;
  const { time, status, outcome, ms, method, host = '', url, target, reason, rule, problem } = entry;
  const why = problem ?? (outcome === 'blocked' ? rule : outcome === 'hit' ? undefined : reason);
  const start = `${new Date(`${time}`).toTimeString().slice(0, 8)} ${status} ${`${outcome}`.padEnd(7)} ${`${ms}ms`.padStart(7)}`;
  const asked = bytesToText(`${url}`.startsWith('/') ? `${host}${url}` : `${url}`);
  return printable(
    `${start}  ${method} ${asked}${target === undefined ? '' : ` → ${target}`}${why ? `  (${why})` : ''}`,
  );
}

async function tail(flags: Values<typeof TAIL_FLAGS> & { 'admin-url': string }): Promise<void> {
  const { origin } = parseServerUrl(flags['admin-url']);
  const query = new URLSearchParams();
  for (const name of ['url', 'status', 'outcome'] as const)
    for (const value of [flags[name] ?? []].flat()) query.append(name, value);
  try {
    parseTailFilter(0, query);
  } catch (error) {
    throw new UsageError(describeError(error));
  }
  if (/^https?:/i.test(flags.url ?? ''))
    process.stderr.write('dispatchd: --url is matched against the path, so leave the host out\n');
  const { request } = await import('undici');
  const { statusCode, headers, body } = await request(`${origin}/requests?${query}`, { bodyTimeout: 0 }).catch(
    (error) => {
      throw new Error(`cannot reach ${origin}: ${describeError(error)}`);
    },
  );
  if (statusCode === 400) throw new Error((await body.text()).trim().slice(0, 200));
  if (statusCode !== 200 || !`${headers['content-type']}`.includes('ndjson'))
    throw new Error(`${origin} is not an admin listener; give the address that serve has in --admin`);
  process.stderr.write(`Following ${origin}; press Ctrl-C to stop.\n`);
  // A reader such as `head` has left.
  process.stdout.on('error', () => process.exit());
  try {
    for await (const line of createInterface({ input: body })) {
      // While a pager waits, the server drops requests and counts them, so that they do not pile up here.
      if (!process.stdout.write(`${flags.json ? line : formatLine(line)}\n`)) await once(process.stdout, 'drain');
    }
    process.stderr.write('The server has stopped.\n');
  } catch {
    process.stderr.write('The server has stopped or cannot be reached, and its last requests may be missing.\n');
  }
}

export function addTail(cli: Argv): void {
  cli.command(
    'tail <admin-url>',
    "Follow a running server's requests",
    (parser) =>
      withFlags(
        parser.positional('admin-url', { type: 'string', demandOption: true, describe: 'The address of --admin' }),
        TAIL_FLAGS,
      ).example("$0 tail http://localhost:8081 --outcome miss --url '/content/site/*'", 'Watch what misses'),
    (flags) => tail(flags),
  );
}
