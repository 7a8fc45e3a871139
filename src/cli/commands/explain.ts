import { isIP } from 'node:net';
import type { Argv } from 'yargs';
import { printable } from '../../http/escape.ts';
import { isToken } from '../../http/field.ts';
import { explain } from '../../inspect/explain/explain.ts';
import { type StoryLine, storyOf } from '../../inspect/explain/story.ts';
import { CONFIG_ARGUMENT, CONFIG_FLAGS, loadOffline } from '../config-flags.ts';
import { repeatable, text, toggle, withFlags } from '../flags.ts';
import { type Paint, painterFor, printJson, shortPath } from '../terminal.ts';
import { parseHeader, UsageError } from '../values.ts';

const FLAGS = {
  method: { ...text('The method (default GET)'), alias: 'X' },
  header: { ...repeatable("A request header: 'Name: value'"), alias: 'H' },
  client: text("The visitor's address (default 127.0.0.1)"),
  json: toggle('Print the explanation as JSON'),
  ...CONFIG_FLAGS,
} as const;

const STYLES = { good: 'green', bad: 'red', faint: 'dim', plain: undefined } as const;

function formatStory(story: readonly StoryLine[], paint: Paint): string {
  return story
    .map(({ topic, text: told, place, tone }, index) => {
      const style = STYLES[tone];
      const heading = paint('bold', (topic === story[index - 1]?.topic ? '' : topic).padEnd(14));
      return `${heading}${style ? paint(style, printable(told)) : printable(told)}${place && `  ${paint('dim', `(${printable(place)})`)}`}\n`;
    })
    .join('');
}

export function addExplain(cli: Argv): void {
  cli.command(
    'explain <config> <url>',
    'Tell what would happen to a request, and why',
    (parser) =>
      withFlags(
        parser
          .positional('config', CONFIG_ARGUMENT)
          .positional('url', { type: 'string', demandOption: true, describe: 'A path, or a whole URL' }),
        FLAGS,
      )
        .example('$0 explain dispatcher.any /content/site/en.html', 'Is it allowed, and is it cached?')
        .example(
          "$0 explain dispatcher/src https://www.example.com/en.html -H 'Cookie: login-token=x'",
          'For a signed-in visitor',
        ),
    async (flags) => {
      const { url, client } = flags;
      const method = flags.method?.toUpperCase() ?? 'GET';
      if (!/^(?:\/|https?:\/\/)/i.test(url))
        throw new UsageError(`the URL must start with /, http:// or https://, not "${url}"`);
      if (!isToken(method)) throw new UsageError(`"${method}" is not a method`);
      if (client !== undefined && !isIP(client)) throw new UsageError(`--client must be an address, not "${client}"`);
      const headers = (flags.header ?? []).map(parseHeader);
      const configuration = await loadOffline(flags.config, flags);
      if (!configuration) return;
      const explanation = await explain(configuration, { url, method, headers, client });
      if (flags.json) printJson(explanation);
      else process.stdout.write(formatStory(storyOf(explanation, shortPath), painterFor(process.stdout)));
    },
  );
}
