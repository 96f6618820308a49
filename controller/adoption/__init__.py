"""`meshkey adopt`: reaching routers over ssh, to install, enrol and stage them."""
