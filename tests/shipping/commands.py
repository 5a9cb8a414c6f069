"""Commands that run as if in the pod: with its environment, outside the checkout."""

import yaml


def succeed(app, *command, **options):
    result = app.ray.run(*command, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def serve_deploy(app):
    (app.ray.folder / "deployed.yaml").write_text(yaml.safe_dump(app.ray.config))
    succeed(app, "serve", "deploy", "deployed.yaml")
