import type { Argv } from 'yargs';
import { valueFlag, withFlags } from '../flags.ts';
import { starterConfiguration } from '../package-files.ts';
import { stopOnSignals } from '../signals.ts';
import { painterFor } from '../terminal.ts';
import { parseAddress } from '../values.ts';

const DEMO_FLAGS = {
  listen: valueFlag('HOST:PORT to serve on (default 127.0.0.1:8080)'),
  admin: valueFlag('HOST:PORT of the status page (default 127.0.0.1:8081, or any port with --listen)'),
} as const;

export function addDemo(cli: Argv): void {
  cli.command(
    'demo',
    'Run a small site on two built-in renders, behind the starter configuration',
    (parser) => withFlags(parser, DEMO_FLAGS).example('$0 demo --listen 127.0.0.1:9000', 'Use another port'),
    async (flags) => {
      const admin = parseAddress('admin', flags.admin ?? (flags.listen === undefined ? '8081' : '0'));
      const { startDemo } = await import('../../demo/demo.ts');
      const demo = await startDemo(starterConfiguration, {
        listen: [parseAddress('listen', flags.listen ?? '8080')],
        admin,
      });
      stopOnSignals(demo.stop);
      const paint = painterFor(process.stdout);
      const ask = `curl -sS -o /dev/null -D - -H 'X-Dispatcher-Info: 1' ${demo.url}${demo.page}.html`;
      process.stdout.write(`
  The site    ${paint('bold', `${demo.url}/`)}
  Its editor  ${demo.editorUrl}/
  Its status  ${demo.adminUrl}/
  Its cache   ${demo.docroot}

  ${paint('dim', '# A miss (X-Cache-Info: caching)')}
  ${ask}
  ${paint('dim', '# A hit (X-Cache-Info: cached)')}
  ${ask}
  ${paint('dim', '# A flush, as AEM sends it; the next request is a miss again')}
  curl -sS -X POST -H 'CQ-Action: Activate' -H 'CQ-Handle: ${demo.page}' ${demo.url}/dispatcher/invalidate.cache

`);
    },
  );
}
