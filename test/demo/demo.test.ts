import { expect, test } from 'vitest';
import { launch } from '../support/cli.ts';
import { ask } from '../support/http.ts';

test('in the demo, publishing a page shows its new text', async () => {
  const it = await launch(['demo']);
  const editorPort = Number((await it.said(/editor +http:\/\/127.0.0.1:(\d+)/))[1]);
  const page = (await it.get('/')).headers.location;
  expect([(await it.get(page)).info, (await it.get(page)).info]).toEqual(['caching', 'cached']);
  const body = `${new URLSearchParams({ path: page.replace('.html', ''), text: '<new>' })}`;
  expect((await ask(editorPort, '/', { method: 'POST', body })).text).toContain('answered the flush with 200');
  expect((await it.get(page)).text).toContain('&#60;new&#62;');
  it.child.kill('SIGTERM');
  await it.exited;
});
