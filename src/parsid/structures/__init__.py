"""Model families with named parameters. ``parsid.design`` exports them."""
